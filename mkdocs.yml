site_name: buqo_torch
site_description: Is this structure real? Tests of images against their measurements.
use_directory_urls: false

theme:
  name: material
  font: false # so that the site needs no network
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: indigo

nav:
  - Reading an answer: index.md
  - Glossary: glossary.md
  - Tutorials:
      - Auditing networks: tutorials/audit-table.md
      - Radio from arrays: tutorials/radio-arrays.md
      - The jet of M87: tutorials/m87.md
      - A wide field: tutorials/wide-field.md
      - A brain scan: tutorials/brain.md
  - How to:
      - Audit a network: how-to/networks.md
      - Read radio files: how-to/radio-files.md
      - Fit radio sources: how-to/radio-sources.md
      - Read MRI files: how-to/mri-files.md
      - Give regions: how-to/regions.md
      - Volumes and your own questions: how-to/volumes.md
      - Work with deepinv: how-to/deepinv.md
      - Simulate data: how-to/simulation.md
      - Use a GPU: how-to/devices.md
      - Use a cluster: how-to/cluster.md
  - Explanation:
      - Guarantees: explanation/guarantees.md
      - The local test: explanation/local-test.md
      - Sensitivity in MRI: explanation/mri-sensitivity.md
      - The paper's test: explanation/method.md
      - Its proof: explanation/proof.md
      - Its experiments: explanation/experiments.md
      - The learned prior: explanation/learned-prior.md
      - Performance: explanation/performance.md
      - Architecture: explanation/architecture.md
  - Reference:
      - The command: reference/command.md
      - The run folder: reference/run-folder.md
      - Public names: reference/api.md
      - Classes and functions: reference/python.md
      - Physics: reference/physics.md
      - Priors: reference/priors.md
      - Stored formats: reference/formats.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Keeps Greek letters in anchors, as a repository's own viewer does.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: public
            inherited_members: [A, A_adjoint, A_adjoint_A]
            docstring_options:
              ignore_init_summary: true
