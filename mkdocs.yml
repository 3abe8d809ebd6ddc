site_name: p300lit
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false  # so the site also opens from a folder
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [tables, {toc: {permalink: true, toc_depth: 3}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
nav:
  - Start: index.md
  - Tutorials:
      - From recordings to a decoder: tutorial.md
      - Lightning: lightning.md
  - How-to guides:
      - Your own data: your-data.md
      - Sweeps: sweeps.md
      - Transfer: transfer.md
      - Your own models: own-models.md
      - Decoders: decoders.md
      - Spellers: spellers.md
      - New sessions: sessions.md
      - Live: live.md
      - Spelling without labels: unlabelled.md
      - From a study to a paper: publishing.md
      - MLflow: mlflow.md
      - Clusters: clusters.md
      - From Python: python-api.md
      - Upgrading: upgrading.md
  - Reference:
      - The study file: study-file.md
      - Protocols: protocols.md
      - Formats and events: formats.md
      - Models: models.md
      - Searches: searches.md
      - Your code in a study: own-code.md
      - Fields: fields.md
      - The stores: stores.md
      - Limits: limits.md
      - API reference: api-reference.md
  - Explanation:
      - Statistics and report: reports.md
      - Which parameter matters: importance.md
      - How decoding works: decoding.md
      - Results of decoders: results-decoders.md
      - Results of networks: results-networks.md
      - Results of spellers: results-spellers.md
      - The papers: papers.md
      - Performance: performance.md
      - Architecture: architecture.md
