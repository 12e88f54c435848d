site_name: jaxprox
site_description: Stochastic and incremental proximal methods for JAX
strict: true
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            extensions: [docs/dataclass_fields.py]
nav:
  - Getting started: index.md
  - Using it with optax: optax.md
  - Choosing a method: methods.md
  - Operators: operators.md
  - Solving: solving.md
  - Losses with kinks: nonsmooth.md
  - Sums and constraints: sums.md
  - Many trials and devices: trials.md
  - Data: data.md
  - Pruning and quantising networks: networks.md
  - Estimators, paths and gradients: estimators.md
  - Checkpoints: checkpoints.md
  - Writing your own method: extending.md
  - Coming from JAXopt: jaxopt.md
  - Reproductions: reproductions.md
  - Performance: performance.md
  - Limits: limits.md
  - Architecture: architecture.md
  - API reference: reference.md
