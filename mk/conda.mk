# Programs that their makers do not publish on PyPI or crates.io.

CONDA ?= micromamba

# Installs the target's PACKAGES from conda-forge.
build/conda/%/installed:
	@command -v $(CONDA) > /dev/null || { echo "$(@D) needs micromamba, or CONDA=PROGRAM" >&2; exit 1; }
	rm -rf $(@D)
	$(CONDA) create --quiet --yes --override-channels --channel conda-forge --prefix $(abspath $(@D)) $(PACKAGES)
	touch $@

LINTERS = build/conda/linters
$(LINTERS)/installed: PACKAGES = actionlint=1.7.12 shellcheck=0.11.0
$(LINTERS)/installed: mk/conda.mk
