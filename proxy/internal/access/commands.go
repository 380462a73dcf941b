package access

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Commands keeps the table of Redis's commands, which takes a login with the right to ask for it.
// The list is the same whoever asks, so a client's login will do where the proxy has none.
type Commands struct {
	// Logger, if set, hears when the table is not the one that COMMAND gives.
	Logger *slog.Logger
	// Promises hold for every table that is learned.
	Promises command.Promises

	table atomic.Pointer[command.Table]

	mu      sync.Mutex      // guards the fields below; held while asking for the whole table
	refused map[string]bool // the users to whom Redis will not describe its commands
	broken  error           // the promises that the table has refused
	probed  bool            // the built-in table has been fitted to Redis
}

// untried serves until Redis has been asked. What it assumes costs little if it is wrong.
var untried = command.Builtin("waitaof")

// Table returns the commands as far as they are known.
func (c *Commands) Table() *command.Table { return cmp.Or(c.table.Load(), untried) }

// LearnAs tries each login until Redis has described its commands. If it will not, the built-in table serves.
func (c *Commands) LearnAs(node *backend.Node, logins ...backend.Login) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var refusal []byte
	for _, login := range slices.Compact(logins) {
		if c.Table().Described {
			return nil
		}
		if c.refused[login.UserName()] {
			continue
		}
		reply, err := c.learn(node, login)
		if err != nil {
			return err
		}
		if reply != nil {
			refusal = reply
		}
	}
	if refusal == nil || c.probed || c.Table().Described {
		return nil
	}
	return c.fallBack(node, logins[len(logins)-1], refusal)
}

// learn asks Redis for its commands, and returns its refusal, if that is not of the login itself. It needs mu.
func (c *Commands) learn(node *backend.Node, login backend.Login) (refusal []byte, err error) {
	// An ACL can allow the second alone. Before Redis 7, it needs the names.
	for _, question := range [][]string{{"COMMAND"}, {"COMMAND", "INFO"}, append([]string{"COMMAND", "INFO"}, command.Builtin().Names()...)} {
		reply, err := askAs(node, login, question...)
		if reply == nil {
			return nil, err
		}
		if table := command.NewTable(reply); table.Described {
			if refusal != nil && c.Logger != nil {
				c.Logger.Info("Redis refuses COMMAND, so its commands were learned from COMMAND INFO", "node", node.Addr)
			}
			return nil, c.adopt(node, login, table)
		}
		if refusal == nil {
			refusal = reply
		}
	}
	if c.refused == nil {
		c.refused = map[string]bool{}
	}
	c.refused[login.UserName()] = true
	return refusal, nil
}

// adopt finds out which of a table's names rename-command has taken away or given to another command.
func (c *Commands) adopt(node *backend.Node, login backend.Login, table *command.Table) error {
	c.trust(table)
	names := table.Names()
	reply, err := askAs(node, login, append([]string{"COMMAND", "INFO"}, names...)...)
	if err != nil {
		return err
	}
	infos := resp.Elements(reply)
	c.table.Store(table.WithNames(names, infos))
	lacksPTTL := len(infos) == len(names) && !slices.ContainsFunc(infos, func(info []byte) bool { return command.NameIn(info) == "pttl" })
	if lacksPTTL && c.Logger != nil {
		c.Logger.Warn("Redis has no PTTL, so nothing is cached; take it out of rename-command", "node", node.Addr)
	}
	return nil
}

// trust needs mu.
func (c *Commands) trust(table *command.Table) {
	var unknown []string
	unknown, c.broken = table.Trust(c.Promises)
	if c.Logger != nil && unknown != nil {
		c.Logger.Warn("--cache-commands names commands that Redis does not list; check their spelling, or load their module", "names", unknown)
	}
	if c.Logger != nil && c.broken != nil {
		c.Logger.Error(c.broken.Error())
	}
}

// CheckPromises returns an error if one cannot hold, as far as the commands are known.
func (c *Commands) CheckPromises() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.table.Load() != nil {
		return c.broken
	}
	_, err := command.Builtin().Trust(c.Promises)
	return err
}

// fallBack needs mu.
func (c *Commands) fallBack(node *backend.Node, login backend.Login, refusal []byte) error {
	var absent []string
	for _, name := range command.Telling {
		reply, err := askAs(node, login, name)
		if err != nil {
			return err
		}
		if resp.HasCode(reply, "ERR unknown command") {
			absent = append(absent, name)
		}
	}
	table := command.Builtin(absent...)
	c.trust(table)
	c.table.Store(table)
	c.probed = true
	if c.Logger != nil {
		c.Logger.Warn("Redis refuses COMMAND, so a built-in table of commands is used, which has no module's and no renamed ones; "+
			"give the user in --redis +command", "node", node.Addr, "cause", resp.WithoutEcho(string(resp.Text(refusal))))
	}
	return nil
}

// Resolve asks Redis about a name that is not in the table: a mistake, a renamed command, or one of a module
// that was loaded later. It reports whether Redis has told; the table then has the name, if there is such a command.
func (c *Commands) Resolve(node *backend.Node, name string, logins ...backend.Login) (told bool, err error) {
	if !c.Table().Described {
		return false, nil
	}
	for _, login := range slices.Compact(logins) {
		if c.refuses(login) {
			continue
		}
		reply, err := askAs(node, login, "COMMAND", "INFO", name)
		if err != nil {
			return false, err
		}
		if infos := resp.Elements(reply); len(infos) == 1 {
			return true, c.add(node, login, name, infos[0])
		}
	}
	return false, nil
}

func (c *Commands) refuses(login backend.Login) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.refused[login.UserName()]
}

func (c *Commands) add(node *backend.Node, login backend.Login, name string, info []byte) error {
	if command.NameIn(info) == "" {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.Table().Lists(info) {
		if _, err := c.learn(node, login); err != nil {
			return err
		}
	}
	c.table.Store(c.Table().WithNames([]string{name}, [][]byte{info}))
	return nil
}

// askAs returns neither a reply nor an error if Redis does not accept the login, or wants one.
func askAs(node *backend.Node, login backend.Login, args ...string) ([]byte, error) {
	reply, err := node.Check(backend.Profile{Login: login}, resp.Command(args...))
	switch {
	case err != nil && backend.FailureOf(err) != backend.Refused:
		return nil, err
	case backend.Transient(reply):
		return nil, backend.RefusalError(node.Addr, reply)
	case err != nil, resp.HasCode(reply, "NOAUTH"):
		return nil, nil
	}
	return reply, nil
}
