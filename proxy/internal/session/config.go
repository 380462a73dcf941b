package session

import (
	"bytes"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/glob"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// config serves NEARCACHE CONFIG, for those who may run the same subcommand of Redis's CONFIG.
func (s *session) config(args [][]byte) []byte {
	switch {
	case len(args) >= 2 && resp.Is(args[0], "get"):
		return s.configGet(args[1:])
	case len(args) >= 3 && len(args)%2 == 1 && resp.Is(args[0], "set"):
		return s.configSet(args[1:])
	}
	return resp.Error("ERR write NEARCACHE CONFIG GET <pattern>, or NEARCACHE CONFIG SET <name> <value> with a value of several words in quotes")
}

func (s *session) configGet(patterns [][]byte) []byte {
	if refusal := s.mayRun("CONFIG", "GET", "nearcache-asks-only-whether-it-may"); refusal != nil {
		return refusal
	}
	pairs := s.host.Settings.Get(func(name string) bool {
		return slices.ContainsFunc(patterns, func(pattern []byte) bool {
			return glob.Match(string(bytes.ToLower(pattern)), []byte(name))
		})
	})
	out := resp.AppendHeader(nil, '*', 2*len(pairs))
	if s.Settings.RESP3 {
		out = resp.AppendHeader(nil, '%', len(pairs))
	}
	for _, pair := range pairs {
		out = resp.AppendBulk(resp.AppendBulk(out, pair.Name), pair.Text)
	}
	return out
}

func (s *session) configSet(args [][]byte) []byte {
	if refusal := s.mayRun("CONFIG", "SET", "nearcache-asks-only-whether-it-may", ""); refusal != nil {
		return refusal
	}
	var pairs []settings.Pair
	for pair := range slices.Chunk(args, 2) {
		pairs = append(pairs, settings.Pair{Name: string(pair[0]), Text: string(pair[1])})
	}
	log := s.host.Logger.With("by", s.Settings.Login.UserName())
	if s.conn != nil {
		log = log.With("client", s.conn.RemoteAddr().String())
	}
	if err := s.host.Settings.Set(pairs, log); err != nil {
		return resp.Error("ERR " + err.Error())
	}
	return resp.OK
}
