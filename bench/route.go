package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// route is the way that a load takes to its data, and so the processes whose CPU it is charged.
type route struct {
	addr  string
	proxy *server // nil for Redis direct
	redis []*server
	// verify is set if the proxy is nearcache, and fails a run in which the cache did not do
	// what the workload says.
	verify func(requests int, did tally) error
	// absent says that the load reads keys that do not exist.
	absent bool
}

func directly(redis *server) route { return route{addr: redis.addr, redis: []*server{redis}} }

func through(proxy *server, redis ...*server) route {
	return route{addr: proxy.addr, proxy: proxy, redis: redis}
}

func (r route) verified(verify func(int, tally) error) route {
	r.verify = verify
	return r
}

// tally is what the servers of a route have counted.
type tally struct {
	proxyCPU, redisCPU      time.Duration
	hits, misses, forwarded float64 // by nearcache
	commands                float64 // that Redis ran
	absent                  float64 // reads for which Redis had no key
}

func (t tally) since(before tally) tally {
	return tally{
		t.proxyCPU - before.proxyCPU, t.redisCPU - before.redisCPU,
		t.hits - before.hits, t.misses - before.misses, t.forwarded - before.forwarded, t.commands - before.commands, t.absent - before.absent,
	}
}

func (r route) tally() (tally, error) {
	var t tally
	var errs []error
	number := func(n float64, err error) float64 {
		errs = append(errs, err)
		return n
	}
	cpu := func(s *server) time.Duration {
		if s == nil || !hasAccounting {
			return 0
		}
		used, err := cpuTime(s.pid)
		errs = append(errs, err)
		return used
	}
	if r.verify != nil {
		f, err := r.proxy.info("nearcache")
		if err != nil {
			return t, err
		}
		t.hits, t.misses, t.forwarded = number(f.number("hits")), number(f.number("misses")), number(f.number("forwarded"))
	}
	t.proxyCPU = cpu(r.proxy)
	for _, redis := range r.redis {
		t.absent += number(redis.count("stats", "keyspace_misses"))
		t.commands += number(redis.count("stats", "total_commands_processed"))
		t.redisCPU += cpu(redis)
	}
	return t, errors.Join(errs...)
}

// measure makes one run, and charges it what the servers used meanwhile.
func (r route) measure(ctx context.Context, drive driver) (sample, error) {
	before, err := r.tally()
	if err != nil {
		return nil, err
	}
	o, err := drive(ctx, r.addr)
	if err != nil {
		return nil, err
	}
	after, err := r.tally()
	if err != nil {
		return nil, err
	}
	did := after.since(before)
	if did.absent > 0 && !r.absent {
		return nil, errAbsent
	}
	if r.verify != nil {
		if err := r.verify(o.requests, did); err != nil {
			return nil, err
		}
	}
	requests := float64(o.requests)
	s := sample{rate: requests / o.elapsed.Seconds(), p50: micros(o.p50), p99: micros(o.p99), redisCommands: did.commands / requests}
	if reads := did.hits + did.misses; reads > 0 {
		s[hitRatio] = 100 * did.hits / reads
	}
	if hasAccounting {
		s[redisCPU] = micros(did.redisCPU) / requests
		s[allCPU] = micros(did.proxyCPU+did.redisCPU) / requests
		s[perCPUSecond] = 1e6 / s[allCPU]
		if r.proxy != nil {
			s[proxyCPU] = micros(did.proxyCPU) / requests
		}
	}
	return s, nil
}

// enter adds a contender that is measured over a route.
func (l *lab) enter(name string, r route, drive driver) {
	r.absent = r.absent || l.absentKeys
	c := contender{name: name, run: func(ctx context.Context) (sample, error) { return r.measure(ctx, drive) }}
	if r.verify != nil {
		c.proxy = r.proxy
	}
	l.contenders = append(l.contenders, c)
}

// enterHits adds a nearcache that must answer every read of a dataset from memory.
func (l *lab) enterHits(name string, r route, data dataset, drive driver) {
	r = r.verified(allHit)
	var filled time.Time
	run := func(ctx context.Context) (sample, error) {
		// Hits do not extend the default TTL of a minute, so start afresh before it could end in a run.
		if time.Since(filled) > 50*time.Second-2*l.length {
			filled = time.Now()
			if _, err := r.proxy.admin.Do("NEARCACHE", "FLUSH"); err != nil {
				return nil, fmt.Errorf("NEARCACHE FLUSH: %w", err)
			}
			if err := sweep(ctx, r.proxy.addr, data.keys, data.read); err != nil {
				return nil, err
			}
		}
		return r.measure(ctx, drive)
	}
	l.contenders = append(l.contenders, contender{name, run, r.proxy})
}

// enterRivals adds those of the named rivals that are installed, each with a driver of its own.
func (l *lab) enterRivals(ctx context.Context, names []string, newDriver func() driver, redis ...*server) error {
	for _, name := range names {
		var proxy *server
		var err error
		switch {
		case name == direct:
			l.enter(name, directly(redis[0]), newDriver())
		case name == viaTwemproxy && l.tools.has(nutcracker):
			proxy, err = l.startTwemproxy(ctx, addrsOf(redis)...)
		case name == viaHAProxy && l.tools.has(haproxy):
			proxy, err = l.startHAProxy(ctx, redis[0].addr)
		}
		if err != nil {
			return err
		}
		if proxy != nil {
			l.enter(name, through(proxy, redis...), newDriver())
		}
	}
	return nil
}

func addrsOf(servers []*server) []string {
	addrs := make([]string, len(servers))
	for i, s := range servers {
		addrs[i] = s.addr
	}
	return addrs
}

func allHit(requests int, did tally) error { return nearlyAll("hit", did.hits, requests) }

func allMissed(requests int, did tally) error { return nearlyAll("missed", did.misses, requests) }

func allForwarded(requests int, did tally) error {
	return nearlyAll("were forwarded", did.forwarded, requests)
}

func nearlyAll(verb string, n float64, requests int) error {
	if n < 0.999*float64(requests) {
		return fmt.Errorf("only %.0f of %d requests %s, so the run is not what the workload says", n, requests, verb)
	}
	return nil
}
