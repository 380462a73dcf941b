package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

// What every workload uses unless its title says otherwise.
const (
	usualClients = 50
	usualKeys    = 10_000
	usualValue   = 100 // bytes
	deepPipeline = 32
	millionKeys  = 1_000_000
)

// The names of contenders that several workloads share.
const (
	ours         = "nearcache"
	oursStrict   = "nearcache, strict"
	baseline     = "baseline"
	direct       = "Redis direct"
	viaTwemproxy = "twemproxy"
	viaHAProxy   = "HAProxy"
	viaWebdis    = "webdis"
)

// workload is one experiment: the servers that take part, and what is read off their samples.
type workload struct {
	name  string // for -only
	title string
	needs []tool // without these it is skipped
	// setup starts the servers and enters the contenders, the one to profile first.
	setup func(context.Context, *lab) error
	goals []goal
	// cold means that each run starts a process of its own, so that there is nothing to warm up.
	cold bool
}

// coldRounds is enough for those: they measure memory, which a busy machine does not change.
const coldRounds = 3

// contender is one way of serving a workload.
type contender struct {
	name  string
	run   func(context.Context) (sample, error)
	proxy *server // the nearcache that -profile may ask, if one stays up
}

// lab owns the servers of one workload.
type lab struct {
	options
	host       machine
	tools      toolbox
	dir        string
	absentKeys bool // the load reads keys that do not exist
	contenders []contender
	cleanups   []func()
}

func newLab(opts options, host machine, tools toolbox, dir string) *lab {
	return &lab{options: opts, host: host, tools: tools, dir: dir}
}

func (l *lab) onClose(cleanup func()) { l.cleanups = append(l.cleanups, cleanup) }

func (l *lab) close() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
}

// measure runs a workload from the start of its servers to their end.
func (l *lab) measure(ctx context.Context, w workload) (result, error) {
	defer l.close()
	if err := w.setup(ctx, l); err != nil {
		return result{}, err
	}
	rounds := l.rounds
	if w.cold {
		rounds = min(rounds, coldRounds)
	} else if _, err := interleave(ctx, l.contenders, 1); err != nil {
		return result{}, err
	}
	measured, err := interleave(ctx, l.contenders, rounds)
	if err != nil {
		return result{}, err
	}
	if l.profileDir != "" && len(l.contenders) > 0 && l.contenders[0].proxy != nil {
		if err := l.profile(ctx, l.contenders[0], w.name); err != nil {
			return result{}, fmt.Errorf("profile: %w", err)
		}
	}
	return result{workload: w, series: measured}, nil
}

// interleave runs each contender once per round, so that a slow minute falls on all of them.
// Each round begins with the next one, so that none is always first.
func interleave(ctx context.Context, contenders []contender, rounds int) ([]series, error) {
	all := make([]series, len(contenders))
	for round := range rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			s, err := contenders[i].run(ctx)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			all[i].name = contenders[i].name
			all[i].samples = append(all[i].samples, s)
		}
	}
	return all, nil
}

// profile keeps a contender busy while pprof watches. These runs are not counted, as pprof slows them.
func (l *lab) profile(ctx context.Context, c contender, name string) error {
	if err := os.MkdirAll(l.profileDir, 0o750); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		body, err := fetch(ctx, c.proxy.httpAddr, "/debug/pprof/profile?seconds="+wholeSeconds(10*l.length))
		if err == nil {
			err = os.WriteFile(filepath.Join(l.profileDir, name+".pprof"), body, 0o600)
		}
		done <- err
	}()
	for len(done) == 0 {
		if _, err := c.run(ctx); err != nil {
			cancel()
			return errors.Join(err, <-done)
		}
	}
	return <-done
}

// wholeSeconds rounds up, for the programs that take no fractions.
func wholeSeconds(d time.Duration) string {
	return strconv.Itoa(int((d + time.Second - 1) / time.Second))
}

// waitFor polls until check returns nil, and otherwise returns its last error.
func waitFor(ctx context.Context, check func() error) error {
	deadline := time.Now().Add(20 * time.Second)
	for {
		err := check()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(5 * time.Millisecond)
	}
}
