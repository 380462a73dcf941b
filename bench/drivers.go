package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

// driver puts one timed run of load on a server.
type driver func(ctx context.Context, addr string) (outcome, error)

// shape is a load of one command on random keys.
type shape struct {
	command                 command
	keys, clients, pipeline int
}

// benchmarkDriver runs redis-benchmark, which takes a count and not a time: each run is sized by the
// rate of the one before, so a driver serves one contender. It never uses --threads, with which
// redis-benchmark notices the end of a run only on a tick of 250 ms.
func (l *lab) benchmarkDriver(s shape) driver {
	var perSecond float64
	runs := 0
	once := func(ctx context.Context, addr string, requests int) (outcome, error) {
		runs++
		keys := s.keys
		// Two runs of redis-benchmark often draw the same numbers, which must not turn misses into hits.
		if keys == spreadKeys {
			keys -= runs
		}
		batch := s.clients * s.pipeline
		requests = (requests/batch + 1) * batch
		out, err := l.output(ctx, redisBenchmark, slices.Concat([]string{
			"-h", loopback, "-p", portOf(addr), "--csv", "-n", strconv.Itoa(requests), "-r", strconv.Itoa(keys),
			"-c", strconv.Itoa(s.clients), "-P", strconv.Itoa(s.pipeline), s.command.name, keyPattern,
		}, s.command.rest)...)
		if err != nil {
			return outcome{}, err
		}
		o, err := parseBenchmark(out, requests)
		if err == nil {
			perSecond = float64(requests) / o.elapsed.Seconds()
		}
		return o, err
	}
	const fewest = 5000 // redis-benchmark counts whole milliseconds
	return func(ctx context.Context, addr string) (outcome, error) {
		// The first run is the warm-up. Its probe is mostly connecting, too rough to size a timed run by.
		var probe outcome
		length := l.length
		if perSecond == 0 {
			var err error
			if probe, err = once(ctx, addr, fewest); err != nil {
				return probe, err
			}
			length /= 2
		}
		o, err := once(ctx, addr, max(fewest, int(perSecond*length.Seconds())))
		o.requests += probe.requests
		o.elapsed += probe.elapsed
		return o, err
	}
}

// output runs a load tool. redis-benchmark exits with a failure at the first reply that is an error.
func (l *lab) output(ctx context.Context, t tool, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, l.length+patience)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, l.tools[t], args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", t.command, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}

// parseBenchmark reads the output of redis-benchmark --csv.
func parseBenchmark(out string, requests int) (outcome, error) {
	rows, err := csv.NewReader(strings.NewReader(out)).ReadAll()
	if err != nil || len(rows) != 2 {
		return outcome{}, fmt.Errorf("redis-benchmark printed no header and row (it must be 6.2 or later): %q", out)
	}
	row := fields{}
	for i, name := range rows[0] {
		row[name] = rows[1][i]
	}
	var values [3]float64
	for i, name := range []string{"rps", "p50_latency_ms", "p99_latency_ms"} {
		if values[i], err = row.number(name); err != nil {
			return outcome{}, fmt.Errorf("redis-benchmark: %w", err)
		}
	}
	elapsed := time.Duration(float64(requests) / values[0] * float64(time.Second))
	if !(values[0] > 0) || elapsed <= 0 {
		return outcome{}, fmt.Errorf("redis-benchmark could not time the run: its rate is %s", row["rps"])
	}
	fromMillis := func(ms float64) time.Duration { return time.Duration(ms*1000+0.5) * time.Microsecond }
	return outcome{requests, elapsed, fromMillis(values[1]), fromMillis(values[2]), nil}, nil
}

// wrkScript asks for random keys, from requests that are made beforehand, and prints exact totals.
const wrkScript = `
local requests = {}
function init()
  for key = 1, %d do requests[key] = wrk.format("GET", string.format(%q, string.format("key:%%012d", key - 1))) end
end
function request() return requests[math.random(#requests)] end
function done(summary, latency)
  local e = summary.errors
  print(string.format("\ntotals: %%d %%d %%d %%d %%d", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
`

// wrkDriver runs wrk on the paths that a format with one %s makes of the usual keys.
func (l *lab) wrkDriver(pathFormat string) driver {
	return func(ctx context.Context, addr string) (outcome, error) {
		script, err := l.writeFile("wrk-*.lua", fmt.Sprintf(wrkScript, usualKeys, pathFormat))
		if err != nil {
			return outcome{}, err
		}
		out, err := l.output(ctx, wrk, "--threads", "1", "--connections", strconv.Itoa(usualClients),
			"--duration", wholeSeconds(l.length), "--script", script, "http://"+addr)
		if err != nil {
			return outcome{}, err
		}
		return parseWrk(out)
	}
}

// parseWrk reads the line that wrkScript prints.
func parseWrk(out string) (outcome, error) {
	var requests, elapsed, median, tail, failures int
	if _, err := fmt.Sscan(parseFields(out)["totals"], &requests, &elapsed, &median, &tail, &failures); err != nil {
		return outcome{}, fmt.Errorf("wrk printed no totals: %q", out)
	}
	if failures > 0 || requests == 0 {
		return outcome{}, fmt.Errorf("wrk had %d failures in %d requests", failures, requests)
	}
	fromMicros := func(us int) time.Duration { return time.Duration(us) * time.Microsecond }
	return outcome{requests, fromMicros(elapsed), fromMicros(median), fromMicros(tail), nil}, nil
}
