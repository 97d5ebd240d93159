from tests.unit.sync.harness import closing_harnesses as closing_harnesses
