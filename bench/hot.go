package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"
)

const (
	hotKeyCount = 100_000
	hotClients  = 20
	hotWarmUp   = 300_000
	hashFields  = 50
	// farAway is added to each round trip to Redis in the workload with one counter.
	farAway = 10 * time.Millisecond
)

var unwaited = metric{"reads that did not wait for Redis", "%"}

// hotWorkloads read keys that are also written. The skews and shares of writes are those of clusters in
// Twitter's public cache traces (2020).
func hotWorkloads() []workload {
	skewed := func(name string, exponent, writes float64, pipeline int, hits float64) workload {
		title := fmt.Sprintf("Zipf %g, %g%% writes, 20 clients, pipeline %d", exponent, 100*writes, pipeline)
		mix := traffic{
			data: stringKeys(hotKeyCount), clients: hotClients, pipeline: pipeline, warmUp: hotWarmUp,
			requests: func() request { return newZipf(hotKeyCount, exponent).mix(1, writes) },
		}
		goals := []goal{report(hitRatio).want(atLeast, hits), compare(redisCommands, direct), compare(redisCPU, direct)}
		return workload{name: name, title: title, setup: mix.besideDirect(proxySetup{}), goals: goals}
	}
	hash := traffic{
		data: dataset{keys: 1, write: command{name: "HSET"}}, clients: hotClients, pipeline: 1, warmUp: hotWarmUp / 10, requests: fieldsOfOneHash,
	}
	for field := range hashFields {
		hash.data.write.rest = append(hash.data.write.rest, strconv.Itoa(field), "0")
	}
	return []workload{
		skewed("hot-steep", 2.1, 0.02, 1, 97),
		skewed("hot-steep-written", 1.97, 0.10, 1, 90),
		skewed("hot-skewed", 1.21, 0.06, 1, 85),
		skewed("hot-skewed-written", 1.23, 0.13, 1, 78),
		skewed("hot-steep-16", 2.1, 0.02, costPipeline, 85),
		skewed("hot-skewed-16", 1.21, 0.06, costPipeline, 75),
		{
			name: "hot-counter", title: "One counter, 2 clients INCR and 16 GET, Redis 10 ms away", setup: counterSetup,
			goals: []goal{report(unwaited).want(atLeast, 90), report(redisCommands), report(redisCPU)},
		},
		{
			name: "hot-hash", title: "A hash of 50 fields, ten HGETs per HINCRBY", setup: hash.besideDirect(proxySetup{}),
			goals: []goal{report(hitRatio).want(atLeast, 90), compare(redisCommands, direct).want(atMost, 0.7), compare(redisCPU, direct)},
		},
	}
}

func fieldsOfOneHash() request {
	random := rand.New(rand.NewPCG(1, 0))
	return func(buf []byte) []byte {
		field := strconv.Itoa(random.IntN(hashFields))
		if random.IntN(11) == 0 {
			return command{"HINCRBY", []string{field, "1"}}.appendTo(buf, 0)
		}
		return command{"HGET", []string{field}}.appendTo(buf, 0)
	}
}

func counterSetup(ctx context.Context, l *lab) error {
	redis, err := l.startRedis(ctx, dataset{keys: 1, write: command{name: "INCR"}})
	if err != nil {
		return err
	}
	far, err := startRelay(ctx, redis.addr, farAway)
	if err != nil {
		return err
	}
	l.onClose(far.close)
	proxy, err := l.startNearcache(ctx, proxySetup{}, far.addr)
	if err != nil {
		return err
	}
	way := through(proxy, redis).verified(someHit)
	writers := load{clients: 2, pipeline: 1, next: inOrder(command{name: "INCR"}, 1), length: l.length}
	// At a fixed rate, since readers that send again at once would make up for each wait with a thousand hits.
	readers := load{clients: 16, pipeline: 1, next: inOrder(get, 1), length: l.length, rate: 1500}
	run := func(ctx context.Context) (sample, error) {
		var read outcome
		s, err := way.measure(ctx, func(ctx context.Context, addr string) (outcome, error) {
			written := make(chan error, 1)
			go func() {
				_, err := writers.run(ctx, addr)
				written <- err
			}()
			var err error
			read, err = readers.run(ctx, addr)
			return read, cmp.Or(<-written, err)
		})
		if err == nil {
			s[unwaited] = 100 * shareBelow(read.latencies, farAway/4)
		}
		return s, err
	}
	l.contenders = append(l.contenders, contender{name: ours, proxy: proxy, run: run})
	return nil
}

func shareBelow(latencies []time.Duration, limit time.Duration) float64 {
	below := 0
	for _, took := range latencies {
		if took < limit {
			below++
		}
	}
	return float64(below) / float64(len(latencies))
}
