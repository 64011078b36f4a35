# The checks of `make lint`, as git hooks. Switch them on with: .venv/bin/pre-commit install
# They use the tools in .venv, and so the versions in constraints.txt. On Windows, .venv/bin is .venv/Scripts.
minimum_pre_commit_version: "3.2.0"
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: lint-imports
        name: import-linter
        entry: .venv/bin/lint-imports
        language: system
        files: ^(ffmpcc_env/|agents/|pyproject\.toml$)
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(ffmpcc_env/|agents/|pyproject\.toml$)
        pass_filenames: false
        stages: [pre-push]  # too slow for every commit
