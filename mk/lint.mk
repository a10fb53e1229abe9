# make lint                  checks every file that has changed since it last passed
# make lint FILES='a.c dir'  checks only those files and folders
LINT_ROOTS := $(wildcard include src plugin tests examples scripts conf debian .ci)
LINT_FILES := $(sort $(shell find $(or $(FILES),$(LINT_ROOTS)) -type f))
LINT_C := $(filter %.c,$(LINT_FILES))
LINT_H := $(filter %.h,$(LINT_FILES))
# clang-tidy cannot read a kernel module without the kernel's headers. Its format is checked here,
# and tests/peers/prepare.sh compiles it with the kernel's extra warnings as errors.
LINT_TIDY := $(filter-out tests/peers/module/%,$(LINT_C))
LINT_PYTHON := $(filter %.py,$(LINT_FILES))
# Scripts are known by their name or, without a suffix, by their first line.
LINT_BARE := $(foreach file,$(LINT_FILES),$(if $(suffix $(file)),,$(file)))
LINT_SHELL := $(filter %.sh %.bash,$(LINT_FILES)) \
	$(shell awk 'FNR == 1 && /^.!.*sh( |$$)/ { print FILENAME }' $(LINT_BARE) /dev/null)

LINT_DIR := $(BUILD)/lint
lint_stamps = $(patsubst %,$(LINT_DIR)/%.$(1),$(2))
LINT_PRODUCT := $(filter src/% plugin/% examples/%,$(LINT_C))
LINT_STAMPS := $(call lint_stamps,format,$(LINT_C) $(LINT_H)) \
	$(call lint_stamps,shellcheck,$(LINT_SHELL)) $(call lint_stamps,strict,$(LINT_PRODUCT)) \
	$(call lint_stamps,cppcheck,$(LINT_PRODUCT)) $(call lint_stamps,tidy,$(LINT_TIDY))
LINT_CPPFLAGS = $(ALL_CPPFLAGS) $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags fuse3))

.PHONY: lint lint-files lint-layers lint-python
lint:
	@$(MAKE) --no-print-directory --keep-going --output-sync lint-files
	@echo "lint: clean"

lint-files: $(LINT_STAMPS) $(if $(LINT_PYTHON),lint-python) lint-layers
	@:

lint-layers:
	@scripts/check-layers.sh

lint-python:
	@flake8 --max-line-length 100 $(LINT_PYTHON)
	@mypy --strict --no-error-summary --cache-dir $(LINT_DIR)/mypy $(LINT_PYTHON)

$(LINT_DIR)/%.format: % .clang-format
	@clang-format --dry-run --Werror $<
	@mkdir -p $(@D) && touch $@

$(LINT_DIR)/%.shellcheck: % $(LINT_SHELL)
	@shellcheck --external-sources $<
	@mkdir -p $(@D) && touch $@

$(LINT_DIR)/%.strict: %
	@mkdir -p $(@D)
	@$(CC) $(ALL_CPPFLAGS) -std=c11 -O2 $(WARNINGS) -Wconversion -Werror \
		-MMD -MP -MF $@.d -MT $@ -S $< -o /dev/null
	@touch $@

$(LINT_DIR)/%.cppcheck: % $(LINT_DIR)/%.strict
	@cppcheck --quiet --error-exitcode=1 --std=c11 --library=posix --inline-suppr \
		--enable=warning,performance,portability -D_GNU_SOURCE -DDCD_VERSION='"0"' \
		-Iinclude -Isrc $<
	@touch $@

# Tests may take the engine's mutex in one function and release it in another.
$(call lint_stamps,tidy,$(LINT_PRODUCT)): WARNINGS += -Wthread-safety

# clang-tidy counts aloud the warnings that it hides in system headers, so it is heard on failure.
$(LINT_DIR)/%.tidy: % .clang-tidy
	@mkdir -p $(@D)
	@$(CC) $(LINT_CPPFLAGS) -std=c11 -MM -MP -MF $@.d -MT $@ $<
	@clang-tidy --quiet $< -- $(LINT_CPPFLAGS) -std=c11 $(WARNINGS) >$@.log 2>&1 || \
		{ cat $@.log; exit 1; }
	@touch $@

-include $(wildcard $(addsuffix .d,$(LINT_STAMPS)))
