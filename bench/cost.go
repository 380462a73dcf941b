package main

import (
	"context"
	"fmt"
)

const (
	costKeys     = 500_000
	costPipeline = 16
	// costWarmUp is enough requests for the proxy to fill its cache once, and to see what came of that.
	costWarmUp = 1_000_000
)

// costWorkloads measure what the proxy costs Redis. The skews and shares of writes are those of
// clusters in Twitter's public cache traces (2020).
//
// Each runs twice. On Redis's core the proxy gathers more commands for each write to Redis than on the load's.
func costWorkloads() (all []workload) {
	add := func(name, title string, absent bool, limit float64, requests func() request) {
		mix := traffic{
			data: stringKeys(costKeys), clients: usualClients, pipeline: costPipeline, warmUp: costWarmUp, absent: absent, requests: requests,
		}
		goals := func(limit float64) []goal {
			return []goal{compare(redisCPU, direct).want(atMost, limit), compare(redisCPU, baseline), report(hitRatio)}
		}
		all = append(all,
			workload{name: name, title: title, setup: mix.besideDirect(proxySetup{}), goals: goals(limit)},
			workload{name: name + "-apart", title: title + ", Redis alone on its core", setup: mix.besideDirect(proxySetup{onLoadCore: true}), goals: goals(1.05)},
		)
	}
	skewed := func(name string, exponent, writes, limit float64) {
		title := fmt.Sprintf("Zipf %g, %g%% writes, pipeline 16", exponent, 100*writes)
		add(name, title, false, limit, func() request { return newZipf(costKeys, exponent).mix(1, writes) })
	}
	skewed("cost-steep", 2.1, 0.04, 0.5)
	skewed("cost-skewed", 1.23, 0.13, 0.75)
	skewed("cost-mild", 0.735, 0.25, 1.05)
	skewed("cost-flat", 0.27, 0.40, 1.05)
	skewed("cost-writes", 0.3, 0.80, 1.05)
	add("cost-uniform", "Uniform reads, pipeline 16", false, 1.05, func() request { return newZipf(costKeys, 0).mix(1, 0) })
	add("cost-absent", "Absent keys, pipeline 16", true, 1.05, neverAgain)
	return all
}

// traffic is a load, and the data that it needs.
type traffic struct {
	data              dataset
	clients, pipeline int
	warmUp            int // requests
	absent            bool
	requests          func() request
}

// besideDirect gives each contender a Redis of its own, or the direct one would pay for invalidations.
func (t traffic) besideDirect(setup proxySetup) func(context.Context, *lab) error {
	return func(ctx context.Context, l *lab) error {
		for _, build := range append(l.builds(), variant{name: direct}) {
			redis, err := l.startRedis(ctx, t.data)
			if err != nil {
				return err
			}
			way := directly(redis)
			ld := load{clients: t.clients, pipeline: t.pipeline, next: t.requests(), count: t.warmUp, absent: t.absent}
			if build.name != direct {
				setup := setup
				setup.binary = build.setup.binary
				proxy, err := l.startNearcache(ctx, setup, redis.addr)
				if err != nil {
					return err
				}
				way = through(proxy, redis).verified(allCounted)
				if _, err := ld.run(ctx, proxy.addr); err != nil {
					return err
				}
			}
			way.absent, ld.length = t.absent, l.length
			l.enter(build.name, way, ld.run)
		}
		return nil
	}
}

func allCounted(requests int, did tally) error {
	return nearlyAll("were served", did.hits+did.misses+did.forwarded, requests)
}
