package main

import "context"

// hitWorkloads read keys that are all cached.
func hitWorkloads() []workload {
	gets := stringKeys(usualKeys)
	return []workload{
		hits("get-pipelined", "GET hits, pipeline 32", gets, deepPipeline, []string{direct, viaTwemproxy},
			compare(rate, direct).want(atLeast, 0.8),
			compare(perCPUSecond, direct).want(atLeast, 1.6),
			compare(rate, viaTwemproxy).want(atLeast, 5),
			report(proxyCPU)),
		hits("get", "GET hits, no pipeline", gets, 1, []string{direct},
			compare(rate, direct).want(atLeast, 0.95),
			compare(p99, direct).want(atMost, 1),
			report(proxyCPU)),
		hits("hgetall-pipelined", "HGETALL of 100 fields, pipeline 32", hashKeys(), deepPipeline, []string{direct},
			compare(perCPUSecond, direct).want(atLeast, 3)),
		hits("hgetall", "HGETALL of 100 fields, no pipeline", hashKeys(), 1, []string{direct},
			compare(perCPUSecond, direct).want(atLeast, 3)),
		hits("zrange-pipelined", "ZRANGE of 100 with scores, pipeline 32", sortedSetKeys(), deepPipeline, []string{direct},
			compare(perCPUSecond, direct).want(atLeast, 5)),
		hits("zrange", "ZRANGE of 100 with scores, no pipeline", sortedSetKeys(), 1, []string{direct},
			compare(perCPUSecond, direct).want(atLeast, 5)),
		growthWorkload(),
		coresWorkload(),
	}
}

func hits(name, title string, data dataset, pipeline int, rivals []string, goals ...goal) workload {
	setup := func(ctx context.Context, l *lab) error {
		redis, err := l.startRedis(ctx, data)
		if err != nil {
			return err
		}
		s := shape{data.read, data.keys, usualClients, pipeline}
		for _, build := range l.builds() {
			if err := l.startHits(ctx, build.name, build.setup, redis, s); err != nil {
				return err
			}
		}
		return l.enterRivals(ctx, rivals, func() driver { return l.benchmarkDriver(s) }, redis)
	}
	return workload{name: name, title: title, needs: []tool{redisBenchmark}, setup: setup, goals: append(goals, compare(perCPUSecond, baseline))}
}

// startHits enters a new nearcache that redis-benchmark reads from.
func (l *lab) startHits(ctx context.Context, name string, setup proxySetup, redis *server, s shape) error {
	proxy, err := l.startNearcache(ctx, setup, redis.addr)
	if err != nil {
		return err
	}
	l.enterHits(name, through(proxy, redis), dataset{keys: s.keys, read: s.command}, l.benchmarkDriver(s))
	return nil
}

// coresWorkload lets the proxy use the load's core as well as its own. The load is one that costs little to
// make, and its one key would show whatever the hits on two cores share.
func coresWorkload() workload {
	const twoCores, pipeline = "nearcache, two cores", 256
	data := dataset{1, set(1), get}
	setup := func(ctx context.Context, l *lab) error {
		redis, err := l.startRedis(ctx, data)
		if err != nil {
			return err
		}
		for _, v := range []variant{{twoCores, proxySetup{onBothCores: true}}, {name: ours}} {
			proxy, err := l.startNearcache(ctx, v.setup, redis.addr)
			if err != nil {
				return err
			}
			once := get.appendTo(nil, 0)
			again := func(buf []byte) []byte { return append(buf, once...) }
			l.enterHits(v.name, through(proxy, redis), data, load{clients: usualClients, pipeline: pipeline, next: again, length: l.length}.run)
		}
		return nil
	}
	return workload{
		name: "cores", title: "GET hits on one key, pipeline 256", setup: setup,
		goals: []goal{compare(rate, ours).from(twoCores).want(atLeast, 1.2), compare(proxyCPU, ours).from(twoCores)},
	}
}

// growthWorkload sets nearcache against itself with a tenth of the keys or clients.
func growthWorkload() workload {
	const moreKeys, moreClients = "100,000 keys", "500 clients"
	setup := func(ctx context.Context, l *lab) error {
		redis, err := l.startRedis(ctx, stringKeys(10*usualKeys))
		if err != nil {
			return err
		}
		if err := l.startHits(ctx, moreKeys, proxySetup{}, redis, shape{get, 10 * usualKeys, usualClients, deepPipeline}); err != nil {
			return err
		}
		if err := l.startHits(ctx, moreClients, proxySetup{}, redis, shape{get, usualKeys, 10 * usualClients, deepPipeline}); err != nil {
			return err
		}
		return l.startHits(ctx, ours, proxySetup{}, redis, shape{get, usualKeys, usualClients, deepPipeline})
	}
	return workload{
		name: "growth", title: "GET hits, pipeline 32, ten times the keys or clients", needs: []tool{redisBenchmark}, setup: setup,
		goals: []goal{
			compare(allCPU, ours).from(moreKeys).want(atMost, 1.5),
			compare(allCPU, ours).from(moreClients).want(atMost, 1.5),
		},
	}
}
