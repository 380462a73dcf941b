package command

import (
	"strconv"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// leastTimeout is what is left of a timeout that has run out. Redis rounds down to milliseconds, and 0 means for ever.
const leastTimeout = 2 * time.Millisecond

// ShortenTimeout takes some time off the timeout among a blocking command's arguments. It reports false,
// and changes nothing, if the command has none that we know of.
func ShortenTimeout(spec *Spec, args [][]byte, by time.Duration) bool {
	at, unit, decimals := 0, time.Second, 3
	switch spec.Name {
	case "blpop", "brpop", "brpoplpush", "blmove", "bzpopmin", "bzpopmax":
		at = len(args) - 1
	case "blmpop", "bzmpop":
		at = 1
	case "xread", "xreadgroup":
		at, unit, decimals = blockOption(args), time.Millisecond, 0
	}
	if at == 0 || at >= len(args) {
		return false
	}
	timeout, err := strconv.ParseFloat(string(args[at]), 64)
	if err != nil || timeout <= 0 {
		return false
	}
	left := max(timeout-float64(by)/float64(unit), float64(leastTimeout)/float64(unit))
	args[at] = strconv.AppendFloat(nil, left, 'f', decimals, 64)
	return true
}

// blockOption returns the index of the timeout of an XREAD or XREADGROUP, or 0.
func blockOption(args [][]byte) (at int) {
	for i := 1; i < len(args) && !resp.Is(args[i], "streams"); i++ {
		if resp.Is(args[i], "group") { // its name and the consumer's may be any word
			i += 2
		} else if resp.Is(args[i], "block") {
			at = i + 1
		}
	}
	return at
}
