# Each tests/fuzz/fuzz_NAME.c becomes $(BUILD)/fuzz/fuzz_NAME, under libFuzzer, ASan and UBSan.
# It may use the other C files of that folder, and the tests' support code.
#
# make fuzzers, make fuzzer-NAME       build all, or one
# make fuzz [FUZZ_SECONDS=600]         builds and runs all; see scripts/fuzz.sh
FUZZ_CC ?= clang
FUZZ_SECONDS ?= 60
FUZZ_SOURCES := $(wildcard tests/fuzz/fuzz_*.c)
FUZZ_SUPPORT_SOURCES := $(filter-out $(FUZZ_SOURCES),$(wildcard tests/fuzz/*.c))
FUZZ_NAMES := $(patsubst tests/fuzz/fuzz_%.c,%,$(FUZZ_SOURCES))
FUZZ_BUILD := --no-print-directory BUILD=$(BUILD)/fuzz CC=$(FUZZ_CC) CFLAGS='-O1 -g1' \
	SANITIZE=fuzzer-no-link,address,undefined

.PHONY: fuzz fuzzers
fuzzers:
	@$(MAKE) $(FUZZ_BUILD) $(addprefix $(BUILD)/fuzz/fuzz_,$(FUZZ_NAMES))

fuzzer-%:
	@$(MAKE) $(FUZZ_BUILD) $(BUILD)/fuzz/fuzz_$*

fuzz: fuzzers
	for name in $(FUZZ_NAMES); do BUILD=$(BUILD) scripts/fuzz.sh $$name $(FUZZ_SECONDS) || exit; done

$(BUILD)/obj/fuzz-support.a: $(call objects,$(FUZZ_SUPPORT_SOURCES))
	@mkdir -p $(@D)
	rm -f $@
	$(AR) qcs $@ $^

$(addprefix $(BUILD)/fuzz_,$(FUZZ_NAMES)): $(BUILD)/fuzz_%: $(BUILD)/obj/tests/fuzz/fuzz_%.o \
		$(BUILD)/obj/fuzz-support.a $(BUILD)/obj/test-support.a $(INTERNAL)
	$(CC) $(ALL_LDFLAGS) -fsanitize=fuzzer $^ $(LIBS) -lcmocka -o $@
