site_name: sktse
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [manual.css]
hooks: [docs/_build.py]
exclude_docs: |
  _build.py
  __pycache__/
nav:
  - Which problem do you have?: index.md
  - Worked examples:
      - Instrumental variables: iv.md
      - Machine-learned first stages: recipes/learners.md
      - Control functions and selection: recipes/control-functions.md
      - Panels and Dask: panels.md
      - LLM and ML labels: labels.md
      - Propensity weights: recipes/weights.md
      - Difference-in-differences: recipes/offsets.md
      - Interactions and curves: recipes/terms.md
      - Estimated columns: recipes/estimated.md
      - Risk premia: recipes/risk-premia.md
      - Murphy and Topel: recipes/murphy-topel.md
      - Peer effects and copula-GARCH: models.md
  - Guides:
      - Formulas: formulas.md
      - Contrasts, bands and joint fits: contrasts.md
      - Tables for a paper: tables.md
      - Choosing stages and intervals: choosing.md
      - When not to trust the result: trust.md
      - Data and limits: data.md
      - Adding a stage: extending.md
      - Other tools, and upgrading: migrating.md
  - Evidence:
      - The maths: method.md
      - Glossary: glossary.md
      - Coverage: coverage.md
      - Replicating the paper: replication.md
      - Performance: performance.md
  - API reference: reference.md
  - Contributing: contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - md_in_html
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
