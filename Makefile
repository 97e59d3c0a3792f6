.SHELLFLAGS := -ec

LINTER_VERSION := v2.15.0
LINTER := bin/golangci-lint-$(LINTER_VERSION)

PACKAGES ?= ./...
FUZZTIME ?= 20s
# The packages whose own tests run goroutines against each other.
CONCURRENT := ./sip ./xcap/... ./gms/... ./mcserver/... \
	$(addprefix ./internal/,store/... client clusterbus remote/doccache sipstack/transport lib/admission media)

# Compiling is most of a cold run. So the tests, the linters and the packages build
# alike and share the result. Pebble's C library is left out, as it is from ./mcxd.
CHECKED := CGO_ENABLED=$(if $(RACE),1,0) GOFLAGS="$(GOFLAGS) -trimpath -tags=pebblegozstd $(RACE)"

.PHONY: help build test race lint bench soak fuzz dist demo-partners

help: ## List the tasks
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

build: ## Build ./mcxd, a static binary
	CGO_ENABLED=0 go build -trimpath -o mcxd ./cmd/mcxd

test: ## Run the tests, name what is missing, and count (PACKAGES=./sip/... for some, RACE=-race for the detector)
	@echo "Testing $(if $(RACE),with,without) the race detector"
	@{ $(CHECKED) go test -count=1 -vet=off -timeout 30m -parallel 4 -v $(PACKAGES) || \
		echo "go test exited with status $$?"; } | awk -f scripts/test-report.awk

race: ## Run the tests of the concurrent packages with the race detector, which needs a C compiler
	@$(MAKE) --no-print-directory test RACE=-race PACKAGES="$(CONCURRENT)" GOFLAGS="-gcflags=all=-dwarf=false"

lint: $(LINTER) ## Check the code and its tests with gofmt, go vet and golangci-lint
	@files=$$(gofmt -l .); if [ -n "$$files" ]; then echo "Run gofmt -w on:" $$files; exit 1; fi
	$(CHECKED) go vet $(PACKAGES)
	$(CHECKED) $(LINTER) run $(PACKAGES)

bench: ## Measure mcxd beside Kamailio
	scripts/bench.sh

soak: ## Run the long tests: a 10-minute soak, 100 kills, other faults, an S-CSCF and a flood of alerts
	go test -count=1 -v -timeout 30m -parallel 4 ./internal/test/e2e \
		-run 'Soak|KillsLose|FullDisk|BadNetwork|StalledPeers|IFCOfTheIMSGuide' \
		-args -soak 10m -kills 100 -small-disk -loss-seeds 10
	go test -count=1 -v -timeout 30m ./internal/test/e2e -run AlertFlood -args -flood-members 10000
	go test -count=1 -v -timeout 30m ./internal/test/e2e -tags stepclock -run WallClockSteps

dist: ## Build archives and Debian packages in ./dist (TARGETS=linux/amd64 for one)
	scripts/dist.sh

demo-partners: ## Run two partner systems on loopback
	scripts/demo-partners.sh

fuzz: ## Run each fuzz target in turn (FUZZTIME=20s)
	@list=$$(go test -list '^Fuzz' $(PACKAGES)); \
	echo "$$list" | awk "$$FUZZ_TARGETS" | while read -r package target; do \
		echo "$$package $$target"; \
		go test "$$package" -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 2s; \
	done

# Unoptimised, because it takes far longer to build than to run. TestInstalledBinaries
# has the same flags, so the two share one compilation of the standard library.
$(LINTER):
	CGO_ENABLED=0 GOGC=400 GOBIN="$(CURDIR)/bin" go install -trimpath -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)
	mv bin/golangci-lint $@

# go test -list names a package after its targets.
define FUZZ_TARGETS
/^Fuzz/ { targets[++n] = $$1 }
/^ok/   { for (i = 1; i <= n; i++) print $$2, targets[i]; n = 0 }
endef

export FUZZ_TARGETS
