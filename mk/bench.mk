# The benchmarks. They take real time and need a quiet machine, so they are apart from the tests.
MODELDISK := $(BUILD)/tests/bench/modeldisk
MODELDISK_OBJECTS := $(call objects,$(wildcard tests/bench/modeldisk*.c))

$(MODELDISK_OBJECTS): ALL_CPPFLAGS += $(shell $(PKG_CONFIG) --cflags fuse3)

$(MODELDISK): $(MODELDISK_OBJECTS) $(call objects,src/sim/model/model.c src/sim/model/model_disks.c)
	@mkdir -p $(@D)
	$(CC) $(ALL_LDFLAGS) $^ $(shell $(PKG_CONFIG) --libs fuse3) -lm -o $@

# For example: make bench BENCH="commit full/ssd --repeats 5". BENCH=--help lists the rest.
.PHONY: bench
bench: all $(MODELDISK)
	BUILD=$(BUILD) python3 -B tests/bench/bench.py $(BENCH)
