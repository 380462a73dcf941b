package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/gomodule/redigo/redis"
)

var (
	unseenP50  = metric{"time until a read shows it, p50", " µs"}
	unseenP99  = metric{"time until a read shows it, p99", " µs"}
	staleShare = metric{"writes that the next read did not see", "%"}

	strictSetup = proxySetup{flags: []string{"--consistency", "strict"}}
)

// consistencyWorkloads show how stale the default can be, and what it costs to rule that out.
func consistencyWorkloads() []workload {
	return []workload{
		{
			name: "unseen", title: "A direct write to a cached key", setup: setUpUnseen,
			goals: []goal{
				report(unseenP50), report(unseenP99).want(atMost, 1000), report(staleShare), report(staleShare).from(oursStrict),
			},
		},
		strictCost("strict-pipelined", "GET hits in strict mode, pipeline 32", deepPipeline),
		strictCost("strict", "GET hits in strict mode, no pipeline", 1),
	}
}

func strictCost(name, title string, pipeline int) workload {
	setup := func(ctx context.Context, l *lab) error {
		backend, err := l.startRedis(ctx, stringKeys(usualKeys))
		if err != nil {
			return err
		}
		s := shape{get, usualKeys, usualClients, pipeline}
		if err := l.startHits(ctx, oursStrict, strictSetup, backend, s); err != nil {
			return err
		}
		return l.startHits(ctx, ours, proxySetup{}, backend, s)
	}
	return workload{
		name: name, title: title, needs: []tool{redisBenchmark}, setup: setup,
		goals: []goal{compare(rate, ours).from(oursStrict), compare(p50, ours).from(oursStrict), compare(allCPU, ours).from(oursStrict)},
	}
}

func setUpUnseen(ctx context.Context, l *lab) error {
	for _, name := range []string{ours, oursStrict} {
		backend, err := l.startRedis(ctx, dataset{})
		if err != nil {
			return err
		}
		var setup proxySetup
		if name == oursStrict {
			setup = strictSetup
		}
		proxy, err := l.startNearcache(ctx, setup, backend.addr)
		if err != nil {
			return err
		}
		w := &watcher{backend: backend, proxy: proxy}
		l.contenders = append(l.contenders, contender{name: name, run: func(context.Context) (sample, error) { return w.run(l.length) }})
	}
	return nil
}

// watcher writes one key straight to Redis and reads it through the proxy, one command at a time.
type watcher struct {
	backend, proxy *server
	version        int
}

const watchedKey = "watched"

func (w *watcher) run(length time.Duration) (sample, error) {
	before, err := w.proxy.count("nearcache", "hits")
	if err != nil {
		return nil, err
	}
	var times []time.Duration
	var stale, staleReads int
	for start := time.Now(); time.Since(start) < length; {
		took, oldReads, err := w.writeAndWatch()
		if err != nil {
			return nil, err
		}
		times = append(times, took)
		stale += min(1, oldReads)
		staleReads += oldReads
	}
	after, err := w.proxy.count("nearcache", "hits")
	if err != nil {
		return nil, err
	}
	// A write to a key that is not cached is seen at once, which would say nothing about invalidation.
	if err := nearlyAll("found the key cached", after-before-float64(staleReads), len(times)); err != nil {
		return nil, err
	}
	return sample{
		unseenP50:  micros(percentile(times, 50)),
		unseenP99:  micros(percentile(times, 99)),
		staleShare: 100 * float64(stale) / float64(len(times)),
	}, nil
}

// writeAndWatch returns the time from a write's reply to the reply of the first read that shows it.
// That includes the read's own trip to Redis, so it is an upper bound on how long the write was unseen.
func (w *watcher) writeAndWatch() (took time.Duration, oldReads int, err error) {
	w.version++
	value := strconv.Itoa(w.version)
	if _, err := w.backend.admin.Do("SET", watchedKey, value); err != nil {
		return 0, 0, err
	}
	for written := time.Now(); ; oldReads++ {
		got, err := redis.String(w.proxy.admin.Do("GET", watchedKey))
		took = time.Since(written)
		if err != nil {
			return 0, 0, err
		}
		if got == value {
			break
		}
		if took > 5*time.Second {
			return 0, 0, fmt.Errorf("a direct write is still unseen after %s", took.Round(time.Second))
		}
	}
	_, err = w.proxy.admin.Do("GET", watchedKey) // a hit, which proves that the next write finds an entry
	return took, oldReads, err
}
