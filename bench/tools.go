package main

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strings"
)

// tool is a program that the benchmark runs.
type tool struct {
	command     string
	pkg         string // its package on Debian
	label       string // its name among the versions; empty leaves it out
	versionFlag string
}

var (
	redisServer    = tool{"redis-server", "redis-server", "Redis", "--version"}
	redisBenchmark = tool{command: "redis-benchmark", pkg: "redis-tools"}
	nutcracker     = tool{"nutcracker", "nutcracker", "twemproxy", "--version"}
	haproxy        = tool{"haproxy", "haproxy", "HAProxy", "-v"}
	webdis         = tool{command: "webdis", pkg: "webdis"}
	wrk            = tool{command: "wrk", pkg: "wrk"}

	allTools = []tool{redisServer, redisBenchmark, nutcracker, haproxy, webdis, wrk}
)

// toolbox holds the path of each tool that is installed.
type toolbox map[tool]string

// findTools writes one line to notes for each tool that is missing.
func findTools(notes io.Writer) toolbox {
	box := toolbox{}
	for _, t := range allTools {
		path, err := exec.LookPath(t.command)
		if err != nil {
			path, err = exec.LookPath("/usr/sbin/" + t.command) // on Debian, only root's PATH has it
		}
		if err != nil {
			fmt.Fprintf(notes, "%s is missing, so its rows are skipped; install it (Debian: apt install %s).\n", t.command, t.pkg)
			continue
		}
		box[t] = path
	}
	return box
}

func (box toolbox) has(tools ...tool) bool {
	for _, t := range tools {
		if box[t] == "" {
			return false
		}
	}
	return true
}

var versionPattern = regexp.MustCompile(`\d+\.\d+\.\d+`)

func (box toolbox) versions(ctx context.Context) string {
	var found []string
	for _, t := range allTools {
		if t.label == "" || !box.has(t) {
			continue
		}
		if out, err := exec.CommandContext(ctx, box[t], t.versionFlag).CombinedOutput(); err == nil {
			found = append(found, t.label+" "+string(versionPattern.Find(out)))
		}
	}
	return strings.Join(found, ", ")
}
