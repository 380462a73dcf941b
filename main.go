// Command nearcache is a caching proxy that Redis clients take for Redis. See nearcache --help.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"
)

// version is set by the linker in make's builds.
var version string

const (
	exitFailure = 1
	exitUsage   = 2
)

const errorPrefix = "nearcache: "

// A usageError is a fault in the settings, which starting again will not cure.
type usageError struct{ error }

func main() {
	parent := takeParentPipe()
	err := run(parent)
	if err == nil {
		return
	}
	printError(os.Stderr, err)
	if parent != nil {
		printError(parent, err)
	}
	if errors.As(err, new(usageError)) {
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

// run does what the settings ask for. parent is nil unless this is the background half of --daemonize.
func run(parent *os.File) error {
	s, err := parse(os.Args[1:], os.LookupEnv)
	switch {
	case err != nil:
		return usageError{err}
	case s.help:
		fmt.Print(helpText())
		return nil
	case s.version:
		fmt.Println("nearcache", buildVersion())
		return nil
	case s.healthCheck:
		return checkHealth(s)
	case s.daemonize && parent == nil:
		return daemonize(s)
	}
	return serve(s, parent)
}

func printError(w io.Writer, err error) {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(w, errorPrefix+line)
	}
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "dev"
}
