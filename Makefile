# Builds the plugin, dcd-ublk, dcdctl and libdcd into $(BUILD). The other targets are in mk/.
VERSION := 0.1.0
SOVERSION := 0

BUILD ?= build
CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
# A list for -fsanitize=, such as address,undefined. Give each list its own BUILD.
SANITIZE ?=
# yes or no: whether checksums come from ISA-L, which is several times as fast as our own.
ISAL ?= $(shell $(PKG_CONFIG) --exists libisal && echo yes || echo no)
ISAL := $(ISAL)
ifeq ($(filter yes no,$(ISAL)),)
$(error ISAL is '$(ISAL)'; give ISAL=yes or ISAL=no)
endif
WITH_ISAL := $(filter yes,$(ISAL))

# Linking is --as-needed: only dcdctl ends up needing ncursesw and libnl.
PACKAGES := liburing libnbd blkid jansson zlib ncursesw libnl-genl-3.0 $(if $(WITH_ISAL),libisal)
# musl leaves swapcontext to this library. dcdctl replay needs it, except on x86-64.
PACKAGES += $(shell $(PKG_CONFIG) --exists libucontext && echo libucontext)
WARNINGS := -Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes
SANITIZE_FLAGS := $(if $(SANITIZE),-fsanitize=$(SANITIZE) -fno-sanitize-recover=all \
	-fno-omit-frame-pointer)
ALL_CPPFLAGS := -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DDCD_VERSION='"$(VERSION)"' -Iinclude -Isrc \
	$(if $(WITH_ISAL),-DDCD_HAVE_ISAL) \
	$(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(PACKAGES) nbdkit)) $(CPPFLAGS)
ALL_CFLAGS := -std=c11 -pthread -fPIC -fvisibility=hidden $(WARNINGS) $(SANITIZE_FLAGS) $(CFLAGS) \
	-UNDEBUG
ALL_LDFLAGS := -pthread -Wl,--as-needed $(SANITIZE_FLAGS) $(LDFLAGS)
LIBS := $(shell $(PKG_CONFIG) --libs $(PACKAGES)) -lev -lm

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))
sources_under = $(sort $(shell find $(1) -name '*.c'))

CLI_SOURCES := $(call sources_under,src/cli src/attach)
SIM_SOURCES := $(call sources_under,src/sim src/replay)
UBLK_SOURCES := $(call sources_under,src/ublk)
CORE_SOURCES := $(filter-out $(CLI_SOURCES) $(SIM_SOURCES) $(UBLK_SOURCES),$(call sources_under,src))
PLUGIN_SOURCES := $(wildcard plugin/*.c)

# Everything but main(), for dcdctl and the tests.
INTERNAL := $(BUILD)/obj/internal.a

.PHONY: all objects clean
.SECONDARY:
.DELETE_ON_ERROR:

all: $(BUILD)/nbdkit-dcd-plugin.so $(BUILD)/dcd-ublk $(BUILD)/dcdctl $(BUILD)/libdcd.so

# Compiles all of the product, and links nothing.
objects: $(call objects,$(CORE_SOURCES) $(SIM_SOURCES) $(CLI_SOURCES) $(PLUGIN_SOURCES) \
	$(UBLK_SOURCES))

# The two servers see dcd.h alone.
$(call objects,$(PLUGIN_SOURCES) $(UBLK_SOURCES)): ALL_CPPFLAGS := $(filter-out -Isrc,$(ALL_CPPFLAGS))

# A change of ISAL rebuilds the one file that depends on it.
$(call objects,src/base/checksum.c): $(BUILD)/obj/isal-$(ISAL)
$(BUILD)/obj/isal-$(ISAL): $(wildcard $(BUILD)/obj/isal-$(if $(WITH_ISAL),no,yes))
	@mkdir -p $(@D) && rm -f $(@D)/isal-* && touch $@

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(INTERNAL): $(call objects,$(CORE_SOURCES) $(SIM_SOURCES) \
		$(filter-out src/cli/main.c,$(CLI_SOURCES)))
	rm -f $@
	$(AR) qcs $@ $^

# The plugin carries its own hidden copy of the core: nbdkit loads plugins into one namespace.
# It is never unmapped, since some of its libraries leave handlers that run at exit.
$(BUILD)/nbdkit-dcd-plugin.so: $(call objects,$(PLUGIN_SOURCES)) $(INTERNAL)
	$(CC) -shared $(ALL_LDFLAGS) -Wl,--exclude-libs,ALL -Wl,-z,nodelete $^ $(LIBS) -o $@

$(BUILD)/dcd-ublk: $(call objects,$(UBLK_SOURCES)) $(INTERNAL)
	$(CC) $(ALL_LDFLAGS) $^ $(LIBS) -o $@

$(BUILD)/dcdctl: $(call objects,src/cli/main.c) $(INTERNAL)
	$(CC) $(ALL_LDFLAGS) $^ $(LIBS) -o $@

# Nor is the library: a thread that is stuck in the log outlives dcd_close.
$(BUILD)/libdcd.so.$(VERSION): $(call objects,$(CORE_SOURCES))
	$(CC) -shared $(ALL_LDFLAGS) -Wl,-soname,libdcd.so.$(SOVERSION) -Wl,-z,nodelete $^ $(LIBS) -o $@

$(BUILD)/libdcd.so: $(BUILD)/libdcd.so.$(VERSION)
	ln -sf $(<F) $@.$(SOVERSION)
	ln -sf $(<F) $@

clean:
	rm -rf $(BUILD)

include $(sort $(wildcard mk/*.mk))
-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
