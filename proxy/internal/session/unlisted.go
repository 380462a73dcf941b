package session

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// resolve finds out what a command is that the table lacks. It reports false if it has answered the command instead.
func (s *session) resolve(c *command.Call) bool {
	name := c.Args[0]
	told, err := s.host.Commands.Resolve(s.batch.Nodes.Any(), string(name), s.host.Login.Current(), s.Settings.Login)
	s.batch.ReadClock()
	s.batch.Table = s.host.Commands.Table()
	c.Spec = s.batch.Table.Lookup(c.Args)
	s.last = c.Spec
	switch {
	case err != nil:
		s.turnDown(backend.Reply(err))
		return false
	case told:
	case s.batch.Nodes.Sharded():
		s.turnDown(resp.Error(fmt.Sprintf("ERR unknown command '%.128s': nearcache cannot tell which node it is for, "+
			"because Redis refuses COMMAND INFO; give the user in --redis +command", name)))
		return false
	case !bytes.Contains(name, []byte(".")): // as a module's has
		c.Spec = command.Opaque
	}
	return true
}

func (s *session) refuseRenamed(c *command.Call) {
	original := strings.ToUpper(strings.ReplaceAll(c.Spec.Name, "|", " "))
	s.turnDown(backend.Reply(fmt.Errorf("this is %s under another name, which the proxy cannot follow; "+
		"take it out of Redis's rename-command, and restrict it with an ACL", original)))
}

// turnDown answers a command with an error. As in Redis, that aborts a transaction.
func (s *session) turnDown(refusal []byte) {
	s.flush()
	if s.tx == nil {
		s.reply(refusal)
		return
	}
	s.tx.doomed = true
	s.queueInstead(refusal)
}
