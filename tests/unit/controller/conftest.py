from tests.unit.sync.bench import closing_benches as closing_benches
