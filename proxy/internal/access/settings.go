// Package access knows who a client is and what Redis lets it do.
//
// The proxy grants nothing itself. It records the logins and settings that Redis has accepted, and for
// a limited time what Redis has said about a user's rights.
package access

import (
	"bytes"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Settings is what Redis has granted a client: its login, database, protocol and name.
type Settings struct {
	backend.Profile
	Admitted bool       // it has logged in, or Redis needs no login
	Arrived  clock.Time // when it connected, or last sent RESET
}

// Apply records a Setting that Redis accepted.
func (s *Settings) Apply(verb command.Verb, args [][]byte) {
	switch verb {
	case command.Reset:
		*s = Settings{Arrived: clock.Now()}
		return
	case command.Auth:
		s.Login = loginOf(args[1:])
	case command.Hello:
		if len(args) > 1 {
			s.RESP3 = string(args[1]) == "3"
		}
		s.applyOptions(args[min(2, len(args)):], true)
	case command.Select:
		db, _ := resp.ParseInt(args[1])
		s.DB, s.SelectAs = int(db), renamedSelect(args[0])
	case command.SetName:
		s.Name = string(args[2])
	case command.NoTouch:
		s.NoTouch = resp.Is(args[2], "on")
	case command.Capa:
		s.Redirects = s.Redirects || slices.ContainsFunc(args[2:], func(arg []byte) bool { return resp.Is(arg, "redirect") })
	case command.SetInfo:
		if resp.Is(args[2], "lib-name") {
			s.LibName = string(args[3])
		} else {
			s.LibVersion = string(args[3])
		}
	default:
		return
	}
	s.Admitted = true
}

// ApplyFailed records what a refused command has changed all the same. Before 7.2, Redis carries out
// the options of HELLO one by one, up to the one that fails.
func (s *Settings) ApplyFailed(table *command.Table, verb command.Verb, args [][]byte, reply []byte) {
	if verb == command.Hello && len(args) > 2 && !table.Since72() &&
		resp.HasCode(reply, "WRONGPASS", "NOAUTH", "ERR Syntax error", "ERR Client names") {
		s.applyOptions(args[2:], !resp.HasCode(reply, "WRONGPASS"))
	}
}

func (s *Settings) applyOptions(options [][]byte, loginWorks bool) {
	for {
		switch {
		case len(options) > 2 && resp.Is(options[0], "auth") && loginWorks:
			s.Login, s.Admitted, options = loginOf(options[1:3]), true, options[3:]
		case len(options) > 1 && resp.Is(options[0], "setname") && Printable(options[1]):
			s.Name, options = string(options[1]), options[2:]
		default:
			return
		}
	}
}

// Printable reports whether Redis accepts text as the name of a client or of its library.
func Printable(text []byte) bool {
	return !bytes.ContainsFunc(text, func(c rune) bool { return c < '!' || c > '~' })
}

// CheckedAs returns the least profile under which Redis answers a command about the connection as it would the client.
func (s *Settings) CheckedAs(verb command.Verb, args [][]byte) backend.Profile {
	p := backend.Profile{Login: s.Login, RESP3: s.RESP3}
	switch {
	case verb == command.GetName:
		p.Name = s.Name
	case verb == command.Select:
		p.SelectAs = renamedSelect(args[0])
	case verb == command.Get: // of an in-process client that may use no lane
		p.DB = s.DB
	case verb == command.Reset, backend.LogsIn(args):
		p = backend.Profile{} // its password may have been replaced by the one that comes now
	}
	return p
}

func renamedSelect(name []byte) string {
	if resp.Is(name, "select") {
		return ""
	}
	return string(bytes.ToLower(name))
}

func loginOf(args [][]byte) backend.Login {
	login := backend.Login{Password: string(args[len(args)-1]), Given: true}
	if len(args) > 1 {
		login.User = string(args[0])
	}
	return login
}
