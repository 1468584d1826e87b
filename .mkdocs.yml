site_name: sktse
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - Choosing stages and intervals: choosing.md
  - LLM and ML labels: labels.md
  - Other two-step models:
      - Propensity weights: recipes/weights.md
      - Difference-in-differences: recipes/offsets.md
      - Interactions and curves: recipes/terms.md
      - Estimated columns: recipes/estimated.md
      - Risk premia: recipes/risk-premia.md
      - Murphy and Topel: recipes/murphy-topel.md
  - When not to trust the result: trust.md
  - Panels and Dask: panels.md
  - Data and limits: data.md
  - Peer effects and copula-GARCH: models.md
  - Adding a stage: extending.md
  - Coming from other tools: migrating.md
  - The maths: method.md
  - Coverage: coverage.md
  - Performance: performance.md
  - API reference: reference.md
validation:
  omitted_files: warn
  anchors: warn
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
