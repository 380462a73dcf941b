package main

import (
	"context"
	"slices"
)

// spreadKeys is fifty times the default --size.
const spreadKeys = 5 * millionKeys

// forwarding is a load that needs Redis for every request.
type forwarding struct {
	nodes, keys int // more nodes than one make a ring
	absent      bool
	driver      func(*lab) driver
	verify      func(int, tally) error
	rivals      []string
}

// forwardWorkloads have targets that stand for the rates of Predixy, which Debian does not have.
func forwardWorkloads() []workload {
	rivals := []string{direct, viaHAProxy, viaTwemproxy}
	sets := func(nodes, clients, pipeline int, rivals ...string) forwarding {
		return forwarding{nodes, usualKeys, false, func(l *lab) driver { return l.setDriver(clients, pipeline) }, allForwarded, rivals}
	}
	misses := func(pipeline int) forwarding {
		return forwarding{1, 0, true, func(l *lab) driver {
			return load{clients: usualClients, pipeline: pipeline, next: neverAgain(), length: l.length, absent: true}.run
		}, allMissed, rivals}
	}
	spread := func(pipeline int) forwarding {
		return forwarding{1, spreadKeys, false, func(l *lab) driver {
			return l.benchmarkDriver(shape{get, spreadKeys, usualClients, pipeline})
		}, mostlyMissed, []string{viaHAProxy}}
	}
	rates := func(overHAProxy float64) []goal {
		return []goal{compare(rate, direct), compare(rate, viaHAProxy).want(atLeast, overHAProxy), compare(rate, viaTwemproxy)}
	}
	return []workload{
		sets(1, usualClients, deepPipeline, rivals...).workload("set-pipelined", "SET, pipeline 32", append(rates(1.16), report(proxyCPU))...),
		sets(1, usualClients, 1, rivals...).workload("set", "SET, no pipeline", append(rates(1.97), report(proxyCPU))...),
		misses(deepPipeline).workload("miss-pipelined", "GET of absent keys, pipeline 32", rates(1)...),
		misses(1).workload("miss", "GET of absent keys, no pipeline", rates(1.88)...),
		spread(deepPipeline).workload("spread-pipelined", "GET over 50 times the cache, pipeline 32", compare(rate, viaHAProxy).want(atLeast, 0.9)),
		sets(3, usualClients, deepPipeline, viaTwemproxy).workload("ring-pipelined", "SET on a ring of three, pipeline 32", compare(rate, viaTwemproxy).want(atLeast, 1)),
		sets(3, usualClients, 1, viaTwemproxy).workload("ring", "SET on a ring of three, no pipeline", compare(rate, viaTwemproxy).want(atLeast, 1)),
		sets(1, 1, 1, direct, viaHAProxy).workload("alone", "SET from one client, no pipeline", compare(p50, direct), compare(p50, viaHAProxy).want(atMost, 1.07)),
	}
}

func (l *lab) setDriver(clients, pipeline int) driver {
	return load{clients: clients, pipeline: pipeline, next: inOrder(set(usualValue), usualKeys), length: l.length}.run
}

// mostlyMissed allows for the fiftieth of the keys that the cache may hold.
func mostlyMissed(requests int, did tally) error { return allMissed(requests*97/100, did) }

func (f forwarding) workload(name, title string, goals ...goal) workload {
	return workload{name: name, title: title, needs: []tool{redisBenchmark}, setup: f.setup, goals: append(slices.Clip(goals), compare(rate, baseline))}
}

// setup gives each nearcache servers of its own, or the first would spend the other's tracking budget.
func (f forwarding) setup(ctx context.Context, l *lab) error {
	l.absentKeys = f.absent
	var redis []*server
	for _, build := range l.builds() {
		redis = make([]*server, f.nodes)
		for i := range redis {
			var err error
			if redis[i], err = l.startRedis(ctx, stringKeys(f.keys)); err != nil {
				return err
			}
		}
		proxy, err := l.startNearcache(ctx, build.setup, addrsOf(redis)...)
		if err != nil {
			return err
		}
		l.enter(build.name, through(proxy, redis...).verified(f.verify), f.driver(l))
	}
	return l.enterRivals(ctx, f.rivals, func() driver { return f.driver(l) }, redis...)
}
