package cli

import (
	"fmt"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/settings"
)

const helpHead = `nearcache is a caching proxy that Redis clients take for Redis.

Usage: nearcache [flags]

Examples:
  nearcache --embedded                      try it; then: redis-cli -p 6380
  nearcache --redis 10.0.0.5:6379           in front of a Redis, or a Cluster
  nearcache --redis rediss://db.internal:6379 --redis-password-file password.txt
  nearcache --size 1_000_000 --max-memory 1gb --ttl 5m --http-port 8080
  nearcache --sentinel 10.0.0.5:26379 --sentinel-master mymaster
  nearcache --shard '10.0.0.5:6379 alpha' --shard '10.0.0.6:6379:2 beta'
  nearcache -d --pid nearcache.pid --log-file nearcache.log
`

const helpTail = `
TIME is 30 (seconds), 500ms, 5 min or 1d. SIZE is 256mb or 1GiB. N is 100000 or 100k.
Every flag but the last three is also a variable: --max-memory is
NEARCACHE_MAX_MEMORY. A flag beats a variable, which beats --config. Lists take commas.
NEARCACHE CONFIG SET changes a live setting while the proxy runs.

Signals: TERM or INT stops. HUP reopens the log and reads --config, password and TLS files again.
USR2 upgrades in place to the binary that is now on disk.
`

const (
	helpIndent = 34
	helpWidth  = 100
)

func helpText() string {
	var b strings.Builder
	b.WriteString(helpHead)
	for _, g := range new(settings.Snapshot).Groups() {
		fmt.Fprintf(&b, "\n%s:\n", g.Title)
		for _, o := range g.Settings {
			line := "      --" + o.Name + " " + o.Arg
			if o.Short != "" {
				line = "  -" + o.Short + "," + line[5:]
			}
			line = fmt.Sprintf("%-*s", helpIndent+1, line)
			for _, word := range append(strings.Fields(o.Help), notes(&o)...) {
				if len(line)+1+len(word) > helpWidth {
					b.WriteString(line + "\n")
					line = strings.Repeat(" ", helpIndent+1)
				}
				line += " " + word
			}
			b.WriteString(line + "\n")
		}
	}
	return b.String() + helpTail
}

// notes are the remarks after an option's help, each of which stays on one line.
func notes(o *settings.Setting) []string {
	var notes, also []string
	if o.Initial != "" {
		notes = append(notes, "(default "+o.Initial+")")
	}
	if o.IsList() {
		notes = append(notes, "(repeatable)")
	}
	if o.Is(settings.Changes) {
		notes = append(notes, "(live)")
	}
	if o.Alias != "" {
		also = append(also, "--"+o.Alias)
	}
	if o.Variable != "" {
		also = append(also, o.Variable)
	}
	if also != nil {
		notes = append(notes, "(also "+strings.Join(also, ", ")+")")
	}
	return notes
}
