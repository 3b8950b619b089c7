.DEFAULT_GOAL := help
.PHONY: help setup lock lint generate dist cluster images s3 install install-s3 bench bench-pod bench-scale bench-recheck bench-costs bench-egress bench-claims bench-commands bench-changes bench-ssh bench-idle bench-restart demo test test-unit test-mount test-cluster test-vm test-vm-demo test-vm-kind soak churn down
.NOTPARALLEL:

BIN := .venv/bin
# The demo and the tests see the local cluster, never the caller's own.
IN_CLUSTER := KUBECONFIG="$$PWD/.dev/kubeconfig" PATH="$$PWD/.dev/bin:$$PWD/$(BIN):$$PATH"

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' Makefile

setup: ## Install system packages, and the project into .venv
	@dev/setup.sh

lock: ## Update requirements/ from pyproject.toml (ARGS=--upgrade for newer versions)
	@dev/lock.sh $(ARGS)

lint: setup ## Check style, types, imports and the shell scripts
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck .ci/run $$(find dev fuse-agent -name '*.sh')

generate: setup ## Write the generated files again
	$(BIN)/python dev/generate

dist: setup ## Build the wheel and the chart into dist/, with the schemas, examples and demo
	@dev/dist.sh

cluster: setup ## Start the local two-node cluster, or keep a healthy one
	@dev/up.sh

images: $(if $(REGISTRY),,cluster) ## Build the images, and load them into the nodes or push them (REGISTRY=, TAG=)
	@$(if $(REGISTRY),dev/push.sh "$(REGISTRY)" $(TAG),dev/images.sh >/dev/null)

install: cluster ## Build and load the images, and install the chart
	@dev/install.sh

s3: cluster ## Start an S3 server that the cluster's pods can reach
	@dev/s3.sh start

install-s3: s3 ## Install the chart with its Drives on that S3 server
	@dev/install.sh --s3

bench: setup ## Measure a Drive beside the disk and JuiceFS (ARGS go to bench/speed)
	@dev/test-tools.sh >/dev/null
	$(BIN)/python bench/speed $(ARGS)

bench-pod: install-s3 ## Measure a Drive from inside a Sandbox
	$(IN_CLUSTER) $(BIN)/python bench/speed --parts pod $(ARGS)

bench-scale: setup ## Measure how Drives scale (ARGS go to bench/scale.py)
	$(BIN)/python bench/scale.py $(ARGS)

bench-recheck: setup ## Measure a change of rules with a million cached names (ARGS go to bench/recheck.py)
	$(BIN)/python bench/recheck.py $(ARGS)

bench-costs: setup ## Measure requests to the store, garbage, collection and checkpoints
	status=0; for each in request_costs garbage collection checkpoints; do $(BIN)/python bench/$$each.py || status=1; done; exit $$status

bench-claims: install-s3 ## Measure warm claims, pause and resume (ARGS go to bench/claims.py)
	$(IN_CLUSTER) $(BIN)/python bench/claims.py $(ARGS)

bench-commands: install-s3 ## Measure commands and file calls through the client (ARGS go to bench/commands.py)
	$(IN_CLUSTER) $(BIN)/python bench/commands.py --against "$$(dev/release.sh 05a3f3d)" $(ARGS)

bench-changes: install-s3 ## Measure marks, diffs, undos, drafts and merges (ARGS go to bench/changes.py)
	env $$(dev/s3.sh env) $(IN_CLUSTER) $(BIN)/python bench/changes.py $(ARGS)

bench-egress: install ## Measure the egress proxy beside a direct connection (ARGS go to bench/egress.py)
	$(IN_CLUSTER) $(BIN)/python bench/egress.py $(ARGS)

bench-ssh: install ## Measure scp beside kubectl cp (ARGS go to bench/ssh.py)
	$(IN_CLUSTER) $(BIN)/python bench/ssh.py $(ARGS)

bench-idle: install-s3 ## Measure what idle Sandboxes cost a node (ARGS go to bench/idle.py)
	$(IN_CLUSTER) $(BIN)/python bench/idle.py $(ARGS)

bench-restart: install-s3 ## Measure the operator with many objects (ARGS go to bench/restart.py)
	$(IN_CLUSTER) $(BIN)/python bench/restart.py $(ARGS)

demo: install ## Install, then show Sandgate at work
	@$(IN_CLUSTER) dev/demo.sh

test: install ## Run every test (ARGS go to pytest)
	dev/test.sh all $(ARGS)

test-unit: setup ## Run the tests that need neither a mount nor a cluster
	$(BIN)/pytest -m 'not mount' --ignore=tests/shipping/test_installing.py --ignore=tests/cluster $(ARGS)

test-mount: setup ## Run the tests on real FUSE mounts
	$(BIN)/pytest -m mount tests/agent $(ARGS)

test-cluster: install ## Run the tests on the local cluster
	dev/test.sh cluster $(ARGS)

test-vm: install ## Run the main job on a virtual node with systemd, cgroup v2 and AppArmor (KERNELS="6.1 6.12")
	SANDGATE_VM_KERNELS="$(or $(KERNELS),6.1 6.12)" SANDGATE_TEST_PATIENCE=300 $(BIN)/pytest tests/cluster/bucket/vm $(ARGS)

test-vm-demo: images ## Run `make demo` in a virtual machine, as a user with sudo
	dev/vm/workstation.sh demo

test-vm-kind: images ## Run the tutorial on Docker and kind, in a virtual machine
	dev/vm/workstation.sh kind

soak: install ## Inject faults, then act in a random order (FAULTS=200 or MINUTES=60, KINDS=worker,agent, STEPS=2000, SEED=7)
	$(IN_CLUSTER) SANDGATE_SOAK_FAULTS="$(or $(FAULTS),$(if $(MINUTES),,200))" SANDGATE_SOAK_MINUTES="$(MINUTES)" \
	  SANDGATE_SOAK_SEED="$(SEED)" SANDGATE_SOAK_KINDS="$(KINDS)" $(BIN)/pytest -s tests/cluster/bucket/test_faults.py -k faults_cost $(ARGS)
	$(IN_CLUSTER) SANDGATE_SOAK_STEPS="$(or $(STEPS),2000)" SANDGATE_SOAK_SEED="$(or $(SEED),$$$$)" \
	  $(BIN)/pytest -s --timeout=0 tests/cluster/test_random_orders.py $(ARGS)

churn: install ## Have many Sandboxes come and go, and look for what they left (SANDBOXES=200)
	$(IN_CLUSTER) SANDGATE_CHURN="$(or $(SANDBOXES),200)" $(BIN)/pytest --timeout=0 tests/cluster/test_neighbours.py -k come_and_gone $(ARGS)

down: ## Remove the local cluster, and the S3 server with its data
	@dev/down.sh
