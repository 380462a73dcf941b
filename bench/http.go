package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

var scrapeCPU = metric{"CPU per scrape", " µs"}

const scraped = "nearcache, scraped"

func httpWorkloads() []workload {
	return []workload{
		{
			name: "http", title: "HTTP hits", needs: []tool{wrk}, setup: setUpHTTP,
			goals: []goal{compare(rate, viaWebdis).want(atLeast, 1)},
		},
		{
			name: "metrics", title: "GET hits, pipeline 32, /metrics scraped every second", needs: []tool{redisBenchmark}, setup: setUpMetrics,
			goals: []goal{compare(allCPU, ours).from(scraped).want(atMost, 1.03), report(scrapeCPU)},
		},
	}
}

func setUpHTTP(ctx context.Context, l *lab) error {
	data := stringKeys(usualKeys)
	redis, err := l.startRedis(ctx, data)
	if err != nil {
		return err
	}
	proxy, err := l.startNearcache(ctx, proxySetup{http: true}, redis.addr)
	if err != nil {
		return err
	}
	const ourPath, webdisPath = "/cache/%s", "/GET/%s.txt" // .txt spares webdis its JSON
	if err := servesValue(ctx, proxy.httpAddr, ourPath); err != nil {
		return err
	}
	way := through(proxy, redis)
	way.addr = proxy.httpAddr
	l.enterHits(ours, way, data, l.wrkDriver(ourPath))
	if !l.tools.has(webdis) {
		return nil
	}
	rival, err := l.startWebdis(ctx, redis.addr)
	if err != nil {
		return err
	}
	l.enter(viaWebdis, through(rival, redis), l.wrkDriver(webdisPath))
	return servesValue(ctx, rival.addr, webdisPath)
}

// servesValue waits until a path gives a key's bare value, since wrk looks only at the status.
func servesValue(ctx context.Context, addr, pathFormat string) error {
	path := fmt.Sprintf(pathFormat, keyName(0))
	return waitFor(ctx, func() error {
		body, err := fetch(ctx, addr, path)
		if err == nil && string(body) != valueOf(usualValue) {
			return fmt.Errorf("GET %s gave %q, not the value", path, body)
		}
		return err
	})
}

// setUpMetrics runs one process with and without a scraper. As the difference is smaller than the
// noise of most machines, it also measures scrapes on their own.
func setUpMetrics(ctx context.Context, l *lab) error {
	data := stringKeys(usualKeys)
	redis, err := l.startRedis(ctx, data)
	if err != nil {
		return err
	}
	proxy, err := l.startNearcache(ctx, proxySetup{http: true}, redis.addr)
	if err != nil {
		return err
	}
	way, s := through(proxy, redis), shape{get, data.keys, usualClients, deepPipeline}
	l.enterHits(scraped, way, data, whileScraping(proxy.httpAddr, l.benchmarkDriver(s)))
	l.enterHits(ours, way, data, l.benchmarkDriver(s))

	quiet := &l.contenders[len(l.contenders)-1]
	hitsAlone := quiet.run
	quiet.run = func(ctx context.Context) (sample, error) {
		run, err := hitsAlone(ctx)
		if err == nil && hasAccounting {
			run[scrapeCPU], err = costOfScrape(ctx, way)
		}
		return run, err
	}
	return nil
}

func costOfScrape(ctx context.Context, way route) (float64, error) {
	const scrapes = 20
	before, err := way.tally()
	if err != nil {
		return 0, err
	}
	for range scrapes {
		if _, err := fetch(ctx, way.proxy.httpAddr, "/metrics"); err != nil {
			return 0, err
		}
	}
	after, err := way.tally()
	return micros(after.since(before).proxyCPU) / scrapes, err
}

// whileScraping fetches /metrics as a run begins, and every second until it ends.
func whileScraping(httpAddr string, drive driver) driver {
	return func(ctx context.Context, addr string) (outcome, error) {
		stop, stopped := make(chan struct{}), make(chan error)
		go func() { stopped <- scrapeUntil(ctx, httpAddr, stop) }()
		o, err := drive(ctx, addr)
		close(stop)
		return o, errors.Join(err, <-stopped)
	}
}

func scrapeUntil(ctx context.Context, addr string, stop <-chan struct{}) error {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		if _, err := fetch(ctx, addr, "/metrics"); err != nil {
			return err
		}
		select {
		case <-tick.C:
		case <-stop:
			return nil
		}
	}
}

func fetch(ctx context.Context, addr, path string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, nil)
	if err != nil {
		return nil, err
	}
	resp, err := (&http.Client{Timeout: patience}).Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("GET %s: %s", path, resp.Status)
	}
	return io.ReadAll(resp.Body)
}
