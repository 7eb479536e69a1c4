# Builds and installs the C libraries; see docs/c-guide.md. For Rust, use cargo.
#
#   make
#   make install [PREFIX=/usr/local] [DESTDIR=]
#   make uninstall

PREFIX     ?= /usr/local
LIBDIR     ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include

CARGO            ?= cargo
CARGO_TARGET_DIR ?= target
FEATURES         ?= capi,array
CFLAGS           ?= -O2 -g -Wall -Wextra
OBJCOPY          ?= $(shell $(CC) -print-prog-name=objcopy)
NM               ?= $(shell $(CC) -print-prog-name=nm)
# What Rust's standard library needs, besides the libc and libgcc that every link has.
SYSTEM_LIBS      ?= -lpthread -ldl -lm -lrt -lutil

VERSION := $(shell sed -n '/^version = /{s/.*"\(.*\)"/\1/p;q;}' Cargo.toml)
MAJOR   := $(firstword $(subst ., ,$(VERSION)))
SONAME  := libraidkit.so.$(MAJOR)

# Cargo's own outputs change with the features of its last run, so install from copies.
cargo_out := $(CARGO_TARGET_DIR)/$(if $(CARGO_BUILD_TARGET),$(CARGO_BUILD_TARGET)/)release
out       := $(cargo_out)/c
archives  := libraidkit.a libraidkit-mdadm.a
isal      := erasure_code.h gf_vect_mul.h raid.h
headers   := raidkit.h $(isal:%=raidkit/isal/%) $(isal:%=raidkit/isal/isa-l/%)
pkgconfig := raidkit.pc raidkit-isal.pc raidkit-mdadm.pc
cmake     := raidkit-config.cmake raidkit-config-version.cmake
lib       := $(DESTDIR)$(LIBDIR)
include   := $(DESTDIR)$(INCLUDEDIR)

# $(call fill,FILES,FOLDER) installs templates with their @NAME@s filled in. Paths under the
# prefix are written as such, which lets pkg-config relocate them.
fill = for file in $(1); do \
	sed $(foreach name,PREFIX LIBDIR INCLUDEDIR VERSION MAJOR SONAME SYSTEM_LIBS,-e 's|@$(name)@|$($(name))|g') \
	    -e 's|dir=$(PREFIX)/|dir=$${prefix}/|' compat/packaging/$$file.in >"$(2)/$$file" && \
	chmod 644 "$(2)/$$file" || exit; done

# $(call seal,ARCHIVE,NAME) makes NAME.o of what the shared library's functions need from cargo's
# archive, with every other name local. That archive defines Rust's runtime and part of libm, which
# would clash with a program's own. Section groups go too, or the linker would drop ours for those
# of another Rust library.
seal = $(NM) -D --defined-only $(out)/libraidkit.so | grep -o 'raidkit_.*' >$(2).names && \
	$(CC) -r -nostdlib -Wl,--force-group-allocation \
	    $$(sed 's/^/-Wl,-u,/' $(2).names) -o $(2).o $(1) && \
	$(OBJCOPY) --keep-global-symbols=$(2).names -R .llvmbc -R .llvmcmd $(2).o

.PHONY: all install uninstall clean ask-cargo
.DELETE_ON_ERROR:

all: $(addprefix $(out)/,$(archives) libisal.so.2)

# `make` always asks cargo. `make install` does so only if a source has changed, so that it
# works under sudo, where there may be no cargo.
$(out)/libraidkit.a: Cargo.toml build.rs $(shell find src -name '*.rs') \
                     $(if $(filter all,$(or $(MAKECMDGOALS),all)),ask-cargo)
	$(CARGO) build --release --lib --no-default-features --features '$(FEATURES)' \
	    --target-dir $(CARGO_TARGET_DIR)
	mkdir -p $(out)
	cp $(cargo_out)/libraidkit.so $(out)
	$(call seal,$(cargo_out)/libraidkit.a,$(out)/sealed)
	rm -f $@
	$(AR) rcs $@ $(out)/sealed.o

$(out)/libraidkit-mdadm.a: $(patsubst compat/mdadm/%.c,$(out)/%.o,$(wildcard compat/mdadm/*.c))
	rm -f $@
	$(AR) rcs $@ $^

$(out)/%.o: compat/mdadm/%.c compat/mdadm/restripe.h include/raidkit.h
	mkdir -p $(out)
	$(CC) -std=c99 -fPIC -Iinclude $(CPPFLAGS) $(CFLAGS) -c -o $@ $<

# It holds its own copy of the kernels, so that it is the only file that a program must find.
$(out)/libisal.so.2: compat/isal/isal.c compat/isal/exports.map $(out)/libraidkit.a \
                     $(headers:%=include/%)
	$(CC) -std=c99 -fPIC -fno-semantic-interposition -Iinclude $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) \
	    -shared -Wl,-soname,libisal.so.2,--version-script=compat/isal/exports.map \
	    -Wl,-Bsymbolic,--gc-sections,--strip-debug,-z,defs -o $@ $< $(out)/libraidkit.a $(SYSTEM_LIBS)

install: $(addprefix $(out)/,$(archives) libisal.so.2)
	install -d "$(include)/raidkit/isal/isa-l" "$(lib)/pkgconfig" "$(lib)/cmake/raidkit" \
	    "$(lib)/raidkit"
	for file in $(headers); do install -m644 include/$$file "$(include)/$$file" || exit; done
	install -m644 $(addprefix $(out)/,$(archives)) "$(lib)"
	install -m755 $(out)/libisal.so.2 "$(lib)/raidkit"
	ln -sf libisal.so.2 "$(lib)/raidkit/libisal.so"
	install -m755 $(out)/libraidkit.so "$(lib)/libraidkit.so.$(VERSION)"
	ln -sf libraidkit.so.$(VERSION) "$(lib)/$(SONAME)"
	ln -sf $(SONAME) "$(lib)/libraidkit.so"
	$(call fill,$(pkgconfig),$(lib)/pkgconfig)
	$(call fill,$(cmake),$(lib)/cmake/raidkit)

uninstall:
	rm -f $(foreach file,$(headers),"$(include)/$(file)") \
	    $(foreach file,$(archives) libraidkit.so $(SONAME) libraidkit.so.$(VERSION) \
	        raidkit/libisal.so raidkit/libisal.so.2 \
	        $(pkgconfig:%=pkgconfig/%) $(cmake:%=cmake/raidkit/%),"$(lib)/$(file)")
	-rmdir "$(include)/raidkit/isal/isa-l" "$(include)/raidkit/isal" "$(include)/raidkit" \
	    "$(lib)/cmake/raidkit" "$(lib)/raidkit"

clean:
	rm -rf $(out)
