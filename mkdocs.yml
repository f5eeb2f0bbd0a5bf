site_name: polling-env
strict: true
theme: readthedocs
nav:
  - Start: index.md
  - Training agents: [own-agent.md, training.md, generalist.md, sweeps.md]
  - Designing rules: [own-rule.md, rules.md]
  - Planning a line: [own-system.md, tables.md, varied.md]
  - Reference: [model.md, evaluation.md, solver.md, cli.md, api.md]
  - Figures: [results.md, speed.md]
  - The project: [upgrading.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
