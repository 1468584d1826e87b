"""The paper's two applications, built on the shared inference."""
