// Package cli is the nearcache command: flags and variables, signals, and the life of the process.
// To run a proxy within a program of your own, use package proxy.
package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/nearcache/nearcache/proxy/cli/internal/upgrade"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

const errorPrefix = "nearcache: "

// A usageError is a fault in the settings, which starting again will not cure.
type usageError struct{ error }

// Main runs the command with the process's arguments and variables, and returns its exit code.
// An empty version means the one that Go recorded in the binary.
func Main(version string) int {
	abortOnCrash()
	parent := takeParentPipe()
	upgrader := upgrade.New()
	err := run(buildVersion(version), upgrader, parent)
	if err == nil {
		return 0
	}
	printError(os.Stderr, err)
	upgrader.Fail(err)
	if parent != nil {
		printError(parent, err)
	}
	if errors.As(err, new(usageError)) {
		return exitUsage
	}
	return exitFailure
}

// abortOnCrash has a panic end the process with SIGABRT. Go's own exit code for it is exitUsage, after
// which a supervisor does not start the process again.
func abortOnCrash() {
	if os.Getenv("GOTRACEBACK") == "" {
		debug.SetTraceback("crash")
		_ = syscall.Setrlimit(syscall.RLIMIT_CORE, new(syscall.Rlimit)) // a core dump would hold passwords and values
	}
}

// run does what the settings ask for. parent is nil unless this is the background half of --daemonize.
func run(version string, upgrader *upgrade.Upgrader, parent *os.File) error {
	s, err := parse(os.Args[1:], readEnvironment())
	switch {
	case err != nil:
		return usageError{err}
	case s.Help:
		fmt.Print(helpText())
		return nil
	case s.Version:
		fmt.Println("nearcache", version)
		return nil
	case s.HealthCheck:
		return checkHealth(s)
	case s.Daemonize && parent == nil && upgrader.Predecessor() == 0:
		return daemonize(s)
	}
	s.proxy.Version = version
	return serve(s, upgrader, parent)
}

func printError(w io.Writer, err error) {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(w, errorPrefix+line)
	}
}

func buildVersion(version string) string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "dev"
}
