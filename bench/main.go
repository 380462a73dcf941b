// Bench measures nearcache beside Redis and other proxies, and prints each result beside its target.
// It starts every server itself, on loopback. README.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// runLength is how long one timed run lasts at -scale 1.
const runLength = 500 * time.Millisecond

type options struct {
	workloads  []workload
	rounds     int
	length     time.Duration
	binary     string
	baseline   string
	proxyFlags []string
	profileDir string
	write      bool
}

func main() {
	opts, err := parseOptions(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, opts)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string, usage io.Writer) (options, error) {
	var opts options
	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.SetOutput(usage)
	only := set.String("only", "", "run only these `workloads`, separated by commas")
	scale := set.Float64("scale", 1, "multiply the length of each timed run, "+runLength.String()+", by this")
	proxyFlags := set.String("flags", "", "more `flags` for nearcache, separated by spaces")
	set.IntVar(&opts.rounds, "rounds", 15, "how often each server is measured")
	set.StringVar(&opts.binary, "binary", "", "measure this `file` instead of building nearcache")
	set.StringVar(&opts.baseline, "baseline", "", "measure hits and writes with this `file` too, such as an earlier release")
	set.StringVar(&opts.profileDir, "profile", "", "write a CPU profile of each timed workload into this `directory`")
	set.BoolVar(&opts.write, "write", false, "put the results into "+pagePath+" and draw "+chartPath)
	set.Usage = func() {
		fmt.Fprintln(usage, "Usage: go run ./bench [flags]")
		set.PrintDefaults()
		fmt.Fprintln(usage, "Workloads:")
		for _, w := range allWorkloads() {
			fmt.Fprintf(usage, "  %-18s %s\n", w.name, w.title)
		}
	}
	if err := set.Parse(args); err != nil {
		return opts, err
	}
	switch {
	case set.NArg() > 0:
		return opts, fmt.Errorf("%q: not a flag; pick workloads with -only", set.Arg(0))
	case opts.rounds < 1:
		return opts, fmt.Errorf("-rounds %d: must be at least 1", opts.rounds)
	case !(*scale >= 0.01 && *scale <= 10):
		return opts, fmt.Errorf("-scale %g: must be from 0.01 to 10, so that a run ends before its entries expire", *scale)
	case opts.write && *only != "":
		return opts, errors.New("-write replaces every result in " + pagePath + "; leave out -only")
	}
	opts.length = time.Duration(*scale * float64(runLength))
	opts.proxyFlags = strings.Fields(*proxyFlags)
	var err error
	opts.workloads, err = pickWorkloads(*only)
	return opts, err
}

func allWorkloads() []workload {
	return slices.Concat(hitWorkloads(), forwardWorkloads(), zipfWorkloads(), hotWorkloads(), costWorkloads(), consistencyWorkloads(),
		httpWorkloads(), memoryWorkloads(), []workload{fleetWorkload()})
}

func pickWorkloads(only string) ([]workload, error) {
	all := allWorkloads()
	if only == "" {
		return all, nil
	}
	var picked []workload
	for name := range strings.SplitSeq(only, ",") {
		i := slices.IndexFunc(all, func(w workload) bool { return w.name == strings.TrimSpace(name) })
		if i < 0 {
			return nil, fmt.Errorf("-only %q: no such workload; -help lists them", name)
		}
		picked = append(picked, all[i])
	}
	return picked, nil
}

func run(ctx context.Context, opts options) error {
	tools := findTools(os.Stderr)
	if !tools.has(redisServer) {
		return errors.New("nothing can be measured without redis-server")
	}
	dir, err := os.MkdirTemp("", "nearcache-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if opts.binary == "" {
		opts.binary = filepath.Join(dir, "nearcache")
		if err := build(ctx, opts.binary); err != nil {
			return err
		}
	}
	host, err := claimMachine(ctx, os.Stderr)
	if err != nil {
		return err
	}
	setting := describeSetting(ctx, host, tools, opts)
	fmt.Printf("%s\n\n", setting)

	var results []result
	var failed []string
	for _, w := range opts.workloads {
		if !tools.has(w.needs...) {
			continue
		}
		res, err := newLab(opts, host, tools, dir).measure(ctx, w)
		switch {
		case ctx.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			fmt.Fprintf(os.Stderr, "%s FAILED: %v\n\n", w.name, err)
			failed = append(failed, w.name)
		default:
			results = append(results, res)
			fmt.Printf("%s: %s\n%s\n", w.name, w.title, res.text())
		}
	}
	fmt.Print(summary(results))
	if len(failed) > 0 {
		return fmt.Errorf("could not measure %s", strings.Join(failed, ", "))
	}
	if opts.write {
		return writeDocs(".", setting, results)
	}
	return nil
}

// build compiles nearcache as `go install` would, which applies default.pgo if there is one.
func build(ctx context.Context, binary string) error {
	out, err := exec.CommandContext(ctx, "go", "build", "-trimpath", "-pgo=auto", "-o", binary, "github.com/nearcache/nearcache").CombinedOutput()
	if err != nil {
		return fmt.Errorf("cannot build nearcache; run from its checkout, or pass -binary: %w\n%s", err, out)
	}
	return nil
}

// describeSetting says on what and how the results were taken.
func describeSetting(ctx context.Context, host machine, tools toolbox, opts options) string {
	return fmt.Sprintf("%s. %s. Medians of %d rounds, from `%s`.", host, tools.versions(ctx), opts.rounds,
		strings.Join(append([]string{"go run ./bench"}, os.Args[1:]...), " "))
}
