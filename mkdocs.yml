# `make docs` builds the manual. docs/tools/hooks.py adds the README, the reference and the order of the pages.
site_name: ffmpcc
site_dir: build/docs
strict: true
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # it would come from the network
  features: [content.code.copy, navigation.footer]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

extra:
  generator: false
  polyfills: [search/on_disk.js]

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as repository hosts make anchors
