site_name: liso_jax
site_description: Gradient-free optimization in JAX
theme:
  name: readthedocs
nav:
  - index.md
  - methods.md
  - Optimize:
      - host.md
      - constraints.md
      - long_runs.md
      - devices.md
  - Fit a model:
      - fitting.md
      - posterior.md
  - Train, plan and tune:
      - large_models.md
      - rl.md
      - control.md
      - refine.md
  - Compare and extend:
      - studies.md
      - custom.md
  - Come from elsewhere:
      - interop.md
      - migrating.md
      - upgrading.md
  - How it works:
      - covariance.md
      - mathematics.md
  - Reference:
      - api.md
      - reference.md
      - formats.md
      - benchmarks.md
      - rl_benchmarks.md
      - contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # it cannot see that @struct makes a dataclass
