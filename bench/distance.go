package main

import (
	"context"
	"errors"
	"time"
)

const (
	distance     = time.Millisecond // added to each round trip to Redis
	zipfExponent = 0.99
	zipfWrites   = 0.05
)

var (
	holdP50 = metric{"relay's delay, p50", " µs"}
	holdP99 = metric{"relay's delay, p99", " µs"}
)

// zipfWorkloads are an application whose Redis is across a network. Flat out, clients that hit send
// more and queue behind each other; at a fixed rate both contenders do the same work.
func zipfWorkloads() []workload {
	saved := compare(redisCPU, direct)
	saved.saving = true
	goals := []goal{
		compare(p50, direct).want(atMost, 0.2), report(hitRatio), saved, compare(holdP50, direct), compare(holdP99, direct),
	}
	return []workload{
		{name: "zipf", title: "95% reads, Zipf, Redis 1 ms away, flat out", setup: zipfSetup(0), goals: goals},
		{name: "zipf-paced", title: "95% reads, Zipf, Redis 1 ms away, 10,000 a second", setup: zipfSetup(10_000), goals: goals},
	}
}

// zipfSetup gives each contender a Redis of its own, or the direct one would pay for invalidations.
func zipfSetup(perSecond int) func(context.Context, *lab) error {
	return func(ctx context.Context, l *lab) error {
		keys := newZipf(millionKeys, zipfExponent)
		for _, name := range []string{ours, direct} {
			redis, err := l.startRedis(ctx, stringKeys(millionKeys))
			if err != nil {
				return err
			}
			far, err := startRelay(ctx, redis.addr, distance)
			if err != nil {
				return err
			}
			l.onClose(far.close)
			way := route{addr: far.addr, redis: []*server{redis}}
			if name == ours {
				proxy, err := l.startFilled(ctx, far.addr, keys)
				if err != nil {
					return err
				}
				way = through(proxy, redis).verified(someHit)
			}
			ld := load{clients: usualClients, pipeline: 1, next: keys.mix(1, zipfWrites), length: l.length, rate: perSecond}
			l.contenders = append(l.contenders, contender{name: name, proxy: way.proxy, run: func(ctx context.Context) (sample, error) {
				far.takeHolds()
				s, err := way.measure(ctx, ld.run)
				if err != nil {
					return nil, err
				}
				holds := far.takeHolds()
				s[holdP50], s[holdP99] = micros(percentile(holds, 50)), micros(percentile(holds, 99))
				return s, nil
			}})
		}
		return nil
	}
}

// startFilled starts a nearcache, whose default size is a tenth of the keys, and brings it to its
// steady state. The seed is not that of the timed runs, which would find their own keys waiting.
func (l *lab) startFilled(ctx context.Context, backend string, keys zipf) (*server, error) {
	proxy, err := l.startNearcache(ctx, proxySetup{}, backend)
	if err != nil {
		return nil, err
	}
	_, err = load{clients: usualClients, pipeline: deepPipeline, next: keys.mix(2, 0), count: 500_000}.run(ctx, proxy.addr)
	return proxy, err
}

func someHit(_ int, did tally) error {
	if did.hits == 0 {
		return errors.New("no request hit, so the cache is not at work")
	}
	return nil
}
