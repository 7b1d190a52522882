# "make help" lists the targets. docs/development.md explains them.

GOLANGCI_VERSION := v2.15.0
GOLANGCI := build/tools/$(GOLANGCI_VERSION)/golangci-lint
FUZZTIME := 5m

# These packages only drive other processes, so the race detector would find nothing in them.
END_TO_END := ./gdbtests/...
UNIT = $(filter-out $(shell go list $(END_TO_END)),$(shell go list ./...))

.PHONY: build demo test deps lint unit gdbtests conformance soak coverage bench fuzz dist clean help
.NOTPARALLEL:

build: ## Build ./tpserver, a static binary
	CGO_ENABLED=0 go build -trimpath -o tpserver ./cmd/tpserver

demo: build ## Trace an example with GDB
	@scripts/install-deps demo
	@examples/demo

test: deps lint unit gdbtests conformance ## Install what is missing and run every check

# Downloads wait for the network and the linter's build for the processor, so they overlap well.
deps: ## Install what the tests need
	@scripts/install-deps test & packages=$$!; \
	$(MAKE) --no-print-directory $(GOLANGCI); linter=$$?; \
	wait $$packages && exit $$linter

$(GOLANGCI):
	CGO_ENABLED=0 GOBIN=$(abspath $(@D)) go install -ldflags='-s -w' github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

lint: $(GOLANGCI) ## Run gofmt, go build, go vet and golangci-lint
	@unformatted=$$(gofmt -l $$(go list -f '{{.Dir}}' ./...) | sort -u); \
	[ -z "$$unformatted" ] || { echo "Run gofmt -w on:" $$unformatted; exit 1; }
	go build ./...
	go vet ./...
	$(GOLANGCI) run

unit: ## Run the unit tests under the race detector
	@echo go test -race, on all but $(END_TO_END)
	@go test -race -count=1 $(UNIT)

gdbtests: ## Run the tests in which GDB drives the real binary
	go test -count=1 -timeout 20m $(END_TO_END)

conformance: build ## Run GDB's own test suite, and fail on a regression
	@scripts/install-deps test
	go run ./conformance

soak: ## Run the stress and survival tests at full size
	@scripts/install-deps test
	TPSERVER_FULL=1 go test -count=1 -timeout 2h -v -run '^TestSoak' ./gdbtests

coverage: ## Measure the share of instructions that get a jump
	@scripts/install-deps test
	go run ./bench/coverage

bench: build ## Measure costs beside gdbserver and bpftrace
	@scripts/install-deps bench
	go run ./bench

fuzz: ## Run each fuzz target, or those matching FUZZ, for FUZZTIME
	scripts/fuzz $(FUZZTIME) $(FUZZ)

dist: ## Build the tarball and the .deb in dist/
	@scripts/install-deps dist
	packaging/build dist

clean: ## Remove what was built
	rm -rf tpserver build dist

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "%-12s %s\n", $$1, $$2 }' Makefile
