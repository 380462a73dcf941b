package session

import (
	"slices"
	"strconv"
	"strings"
)

// clientFields is one line of CLIENT LIST.
type clientFields map[string]string

func parseClientLine(line string) clientFields {
	fields := clientFields{}
	for pair := range strings.FieldsSeq(line) {
		name, value, _ := strings.Cut(pair, "=")
		fields[name] = value
	}
	return fields
}

// clientFilter is the arguments of CLIENT LIST or CLIENT KILL.
type clientFilter struct {
	tests     []func(clientFields) bool
	skipMe    bool
	byAddress bool // it names ids or addresses, which no connection of the proxy shares with a client
	strange   bool // it has a test that only Redis knows, and that is left out
}

// parseClientFilter leaves it to Redis to refuse bad arguments.
func parseClientFilter(raw [][]byte, skipMe bool) clientFilter {
	f := clientFilter{skipMe: skipMe}
	var args []string
	for _, arg := range raw {
		args = append(args, string(arg))
	}
	for len(args) > 1 {
		name, negated := strings.CutPrefix(strings.ToLower(args[0]), "not-")
		count := 1
		for name == "id" && count+1 < len(args) && strings.Trim(args[count+1], "0123456789") == "" {
			count++
		}
		values := args[1 : 1+count]
		args = args[1+count:]
		f.byAddress = f.byAddress || !negated && (name == "id" || name == "addr")
		switch test := clientTest(name, values); {
		case name == "skipme":
			f.skipMe = strings.EqualFold(values[0], "yes")
		case test == nil:
			f.strange = true
		default:
			f.tests = append(f.tests, func(c clientFields) bool { return test(c) != negated })
		}
	}
	return f
}

// clientTest returns nil for a filter that it does not know.
func clientTest(name string, values []string) func(clientFields) bool {
	value := values[0]
	switch name {
	case "id", "addr", "laddr", "user", "name", "db", "lib-name", "lib-ver":
		return func(c clientFields) bool { return slices.Contains(values, c[name]) }
	case "maxage", "idle":
		least, _ := strconv.Atoi(value)
		return func(c clientFields) bool {
			seconds, _ := strconv.Atoi(c[strings.TrimPrefix(name, "max")])
			return seconds >= least
		}
	case "flags", "capa":
		return func(c clientFields) bool { return strings.Trim(value, c[name]) == "" }
	case "ip":
		return func(c clientFields) bool {
			return strings.HasPrefix(c["addr"], value+":") || strings.HasPrefix(c["addr"], "["+value+"]:")
		}
	case "type":
		return func(c clientFields) bool { return slices.Contains(c.typeNames(), strings.ToLower(value)) }
	}
	return nil
}

func (c clientFields) typeNames() []string {
	switch flags := c["flags"]; {
	case strings.Contains(flags, "M"):
		return []string{"master", "primary"}
	case strings.Contains(flags, "S"):
		return []string{"slave", "replica"}
	case strings.Contains(flags, "P"):
		return []string{"pubsub"}
	}
	return []string{"normal"}
}

// passes reports whether a client passes the tests that are known here.
func (f *clientFilter) passes(c clientFields) bool {
	return !slices.ContainsFunc(f.tests, func(test func(clientFields) bool) bool { return !test(c) })
}

// matches reports whether a client is sure to pass.
func (f *clientFilter) matches(c clientFields) bool { return !f.strange && f.passes(c) }
