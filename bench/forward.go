package main

import "context"

// forwardWorkloads need Redis for every request.
func forwardWorkloads() []workload {
	return []workload{
		writes("set-pipelined", "SET, pipeline 32", 1, deepPipeline, []string{direct, viaHAProxy, viaTwemproxy},
			compare(rate, direct),
			compare(rate, viaHAProxy).want(atLeast, 0.9),
			compare(rate, viaTwemproxy).want(atLeast, 2.5)),
		writes("set", "SET, no pipeline", 1, 1, []string{direct, viaHAProxy},
			compare(rate, direct),
			compare(rate, viaHAProxy).want(atLeast, 1.1)),
		writes("ring", "SET on a ring of three, pipeline 32", 3, deepPipeline, []string{viaTwemproxy},
			compare(rate, viaTwemproxy).want(atLeast, 2)),
		{
			name: "miss", title: "GETs that all miss, pipeline 32", setup: setUpMisses,
			goals: []goal{compare(rate, direct), compare(rate, viaTwemproxy).want(atLeast, 1)},
		},
	}
}

func writes(name, title string, nodes, pipeline int, rivals []string, goals ...goal) workload {
	setup := func(ctx context.Context, l *lab) error {
		redis := make([]*server, nodes)
		for i := range redis {
			var err error
			if redis[i], err = l.startRedis(ctx, stringKeys(usualKeys)); err != nil {
				return err
			}
		}
		proxy, err := l.startNearcache(ctx, proxySetup{}, addrsOf(redis)...)
		if err != nil {
			return err
		}
		newDriver := func() driver { return l.benchmarkDriver(shape{set(usualValue), usualKeys, usualClients, pipeline}) }
		l.enter(ours, through(proxy, redis...).verified(allForwarded), newDriver())
		return l.enterRivals(ctx, rivals, newDriver, redis...)
	}
	return workload{name: name, title: title, needs: []tool{redisBenchmark}, setup: setup, goals: goals}
}

// setUpMisses reads three times as many keys as the cache holds, in order. Random keys would either
// hit at times or be absent from Redis. The warm-up goes round once, so that every miss also evicts.
func setUpMisses(ctx context.Context, l *lab) error {
	data := stringKeys(300_000)
	redis, err := l.startRedis(ctx, data)
	if err != nil {
		return err
	}
	proxy, err := l.startNearcache(ctx, proxySetup{}, redis.addr)
	if err != nil {
		return err
	}
	if err := sweep(ctx, proxy.addr, data.keys, get); err != nil {
		return err
	}
	newDriver := func() driver {
		return load{clients: usualClients, pipeline: deepPipeline, next: inOrder(get, data.keys), length: l.length}.run
	}
	l.enter(ours, through(proxy, redis).verified(allMissed), newDriver())
	return l.enterRivals(ctx, []string{direct, viaTwemproxy}, newDriver, redis)
}
