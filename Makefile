# Each target installs what it lacks on Debian and Ubuntu, and names it elsewhere.
# docs/testing.md explains the test targets and their variables.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PREFIX ?= /usr/local
PKG ?= ./...
RUN ?= .
BENCH ?= .
FUZZTIME ?= 30s
KILLS ?= 1000
FAULTS ?= 100
BUILDS ?= 10000
SEED ?= 1

# One set of flags for every go command, so that they share the build cache.
export GOFLAGS += -trimpath -tags=netgo,osusergo
export CGO_ENABLED := 1
# go-nvml binds every deprecated call, and would fill the screen with warnings.
export CGO_CFLAGS ?= -O2 -g -Wno-deprecated-declarations
export PATH := $(PATH):/usr/sbin:/sbin

GOLANGCI_VERSION := 2.12.2
GOLANGCI := .cache/golangci-lint-$(GOLANGCI_VERSION)/bin/golangci-lint
# The linter finds cached results by content, yet they name files by absolute path: those of
# another checkout, or of this one before a move, would lose their nolint comments.
export GOLANGCI_LINT_CACHE := $(CURDIR)/.cache/lint$(CURDIR)
TREE := .cache/tree
SOURCES := $(shell find * -type f ! -path 'bin/*' ! -path 'dist/*' ! -path 'test/*' ! -path '*/testdata/*')
HELLO := .cache/bin/hello
STANDIN := .cache/standin
IMAGES := .cache/images
WHOLE_IMAGES := .cache/images-whole
ISOLATED := -vet=off -count=1 -exec $(CURDIR)/scripts/isolate
SHELL_SCRIPTS := .ci/run $(addprefix packaging/,gather install apparmor-setup package deb/postinst deb/prerm) \
	$(wildcard scripts/* examples/*/*.sh internal/box/provisioners/*.sh test/*/*.sh test/e2e/testdata/*/*.sh)

# The VM's CPU is emulated, so it runs what depends on the kernel's version or on cgroups v2.
VM_PKG ?= ./bpf ./network ./test/e2e
VM_PROGRAMS := AnswersUntil|Balances|Rule|Counts|Maps|Marks|Malformed|StorageCountsEach
VM_TRAFFIC := NamesAre|BackendSees|DenyHolds|XDPCarries
VM_ROOT := ^TestScript/^(limit_memory|confinement)\b/root\b
VM_ROOTLESS := ^TestScript/^(limit_memory|limit_undelegated)\b/rootless
VM_RUN ?= ^Test($(VM_PROGRAMS)|$(VM_TRAFFIC)|GPUDeviceRules)|^TestNFS/^root\b|$(VM_ROOT)|$(VM_ROOTLESS)

.PHONY: all build install uninstall package build-arm64 demo test test-vm test-systemd test-kills test-faults test-builds test-torch test-gpu test-full stored lint bench fuzz fixtures hello images linter clean

all: $(TREE)

build:
	@scripts/require build
	go build -ldflags '-X main.version=$(VERSION)' -o bin/yoq ./cmd/yoq

# What is installed. After `make`, `sudo make install` needs no Go.
$(TREE): $(SOURCES)
	@$(MAKE) --no-print-directory build
	packaging/gather bin/yoq $@

install: $(TREE)
	DESTDIR='$(DESTDIR)' $(TREE)/install '$(PREFIX)'
	@[ -n '$(DESTDIR)' ] || scripts/require run || echo 'Until then, rootless containers have one user and no way out.' >&2

uninstall: $(TREE)
	DESTDIR='$(DESTDIR)' $(TREE)/install --undo '$(PREFIX)'

package: $(TREE)
	@scripts/require package
	packaging/package $(TREE) dist

build-arm64:
	@scripts/require build arm64
	GOARCH=arm64 CC=aarch64-linux-gnu-gcc PKG_CONFIG_SYSROOT_DIR=$(CURDIR)/.cache/arm64 \
		PKG_CONFIG_LIBDIR=$(CURDIR)/.cache/arm64/usr/lib/aarch64-linux-gnu/pkgconfig PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1 \
		go build -ldflags '-X main.version=$(VERSION)' -o bin/yoq-arm64 ./cmd/yoq

demo: build hello
	@scripts/require run
	@examples/hello/demo.sh bin/yoq $(HELLO)

test: fixtures
	go test $(ISOLATED) -parallel 4 -timeout 20m -run '$(RUN)' $(PKG)

test-vm: fixtures
	@scripts/require vm
	go test -vet=off -count=1 -tags netgo,osusergo,vm -exec '$(CURDIR)/scripts/vm env YOQ_TEST_PATIENCE=2m' -timeout 30m -p 1 -run '$(VM_RUN)' $(VM_PKG)

test-systemd: $(TREE)
	@scripts/require run vm systemd
	go build -o bin/ask ./test/systemd/ask
	scripts/vm env TREE=$(TREE) test/systemd/run.sh bin/yoq

test-kills: fixtures
	YOQ_TEST_KILLS=$(KILLS) YOQ_TEST_SEED=$(SEED) go test $(ISOLATED) -timeout 3h -run '^TestRandomKills$$' ./test/e2e

test-faults: fixtures
	YOQ_TEST_FAULTS=$(FAULTS) YOQ_TEST_SEED=$(SEED) go test -v $(ISOLATED) -timeout 3h -run '^TestClusterIsLinearizable$$' ./test/e2e

test-builds: fixtures
	YOQ_TEST_BUILDS=$(BUILDS) YOQ_TEST_SEED=$(SEED) go test -v $(ISOLATED) -timeout 8h -run '^TestCachedBuildsEqualFreshOnes$$' ./test/e2e

test-torch: fixtures
	@scripts/require torch
	YOQ_TEST_TORCH=1 YOQ_TEST_PATIENCE=2m go test -v $(ISOLATED) -timeout 30m -run '^TestTrainingSurvivesARank$$' ./test/e2e

test-gpu: fixtures
	go test -v $(ISOLATED) -tags netgo,osusergo,gpu -run '^TestRealGPUs$$' ./test/e2e

test-full: fixtures
	YOQ_TEST_FULL_SIZE=1 YOQ_TEST_PACE_MS=0 go test -v $(ISOLATED) -tags netgo,osusergo,full -parallel 1 -timeout 1h -run '^Test(Long|S3Clients|.*AtEveryStep|RolloutsLose|ClusterRuns)' ./test/e2e
	$(MAKE) test-vm VM_PKG=./test/e2e VM_RUN='^Test(KernelWireGuard|NFS|BoxLimits|PowerCut)|^TestScript/^(build_traced|limit_.*|confinement|pause|stats|network_names)\b'

stored: fixtures
	YOQ_TEST_STORE=testdata/stored/$$(date -u +%F).tar.gz go test $(ISOLATED) -run '^TestStored$$' ./test/e2e

bench: fixtures $(WHOLE_IMAGES)
	@scripts/require bench
	cd test/bench && YOQ_TEST_IMAGES=$(WHOLE_IMAGES) go test $(ISOLATED) -tags netgo,osusergo,bench -parallel 1 -timeout 1h -run '$(BENCH)'

fuzz:
	@scripts/require build test
	scripts/fuzz $(FUZZTIME) $(PKG)

lint: linter
	@scripts/require build lint
	@! git ls-files -co --exclude-standard '*.go' | xargs gofmt -l | sed 's/$$/: not formatted/' | grep .
	go vet -tags netgo,osusergo,bench,vm,gpu,full ./...
	$(GOLANGCI) run
	shellcheck $(SHELL_SCRIPTS)
	scripts/check-generated

fixtures: build hello images $(STANDIN)
	@scripts/require run test package

$(STANDIN): $(wildcard test/standin/*)
	@scripts/require build
	test/standin/build.sh $@

hello:
	CGO_ENABLED=0 go build -ldflags '-s -w' -o $(HELLO) ./examples/hello

images: $(IMAGES)

$(WHOLE_IMAGES): MKIMAGES_FLAGS := -whole
$(IMAGES) $(WHOLE_IMAGES): $(wildcard test/mkimages/*.go)
	@scripts/require test images
	PATH="$$PATH:$(CURDIR)/.cache/bin" go run ./test/mkimages $(MKIMAGES_FLAGS) $@

linter: $(GOLANGCI)

# Compiling the linter takes minutes, and conda-forge has it ready.
$(GOLANGCI):
ifneq ($(shell command -v micromamba),)
	micromamba create --quiet --yes --prefix $(abspath $(@D)/..) --channel conda-forge golangci-lint=$(GOLANGCI_VERSION)
else
	CGO_ENABLED=0 GOBIN=$(CURDIR)/$(@D) go install -gcflags 'all=-N -l -dwarf=false' -ldflags '-s -w' \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_VERSION)
endif

clean:
	rm -rf bin dist .cache
