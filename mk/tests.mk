# Each tests/DIR/test_NAME.c becomes $(BUILD)/tests/DIR/test_NAME.
# The other C files in those folders are support code, which any test may use.
TEST_DIRS := tests/unit tests/sim tests/nbd
TEST_SOURCES := $(wildcard $(addsuffix /test_*.c,$(TEST_DIRS)))
TEST_SUPPORT_SOURCES := $(filter-out $(TEST_SOURCES),$(wildcard $(addsuffix /*.c,$(TEST_DIRS))))
TEST_PROGRAMS := $(patsubst %.c,$(BUILD)/%,$(TEST_SOURCES))
TEST_SUPPORT := $(BUILD)/obj/test-support.a

.PHONY: test-programs
test-programs: $(TEST_PROGRAMS)

$(TEST_SUPPORT): $(call objects,$(TEST_SUPPORT_SOURCES))
	@mkdir -p $(@D)
	rm -f $@
	$(AR) qcs $@ $^

$(TEST_PROGRAMS): $(BUILD)/%: $(BUILD)/obj/%.o $(TEST_SUPPORT) $(INTERNAL)
	@mkdir -p $(@D)
	$(CC) $(ALL_LDFLAGS) $^ $(LIBS) -lcmocka -o $@

.PHONY: check test test-long
check test:
	BUILD=$(BUILD) scripts/test.sh

test-long:
	BUILD=$(BUILD) scripts/test.sh --long
