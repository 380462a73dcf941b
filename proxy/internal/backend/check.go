package backend

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/gomodule/redigo/redis"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A check borrows a connection for one command, and leaves it in the pool. The connection's settings are
// undone when it is given back. Its login is replaced when it is borrowed, before anything else runs.

const maxChecks = 4 // connections on which logins and settings are checked at one time

var (
	cmdReset = resp.Command("RESET")
	// Where there is no RESET, as on Redis 6.0 and some hosted services, these do its work.
	cmdPlainHello  = resp.Command("HELLO", "2", "SETNAME", "")
	cmdSelectZero  = resp.Command("SELECT", "0")
	cmdAsAnonymous = anonymousLogin.command()
)

// anonymousLogin is a login that succeeds just when Redis serves clients that have not logged in.
var anonymousLogin = Login{User: "default", Given: true}

// Check runs one command on a pooled connection that is set up for p, and leaves no trace of it.
// The command may be run twice.
func (n *Node) Check(p Profile, command []byte) ([]byte, error) {
	deadline := time.Now().Add(n.patience())
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	select {
	case n.checks <- struct{}{}:
		defer func() { <-n.checks }()
	case <-timer.C:
		return nil, &Error{Addr: n.Addr, Failure: Unreachable, Cause: os.ErrDeadlineExceeded}
	}
	var h handshake
	h.adopt(p)
	c, replies, err := n.open(deadline, append(h.commands, command)...)
	if err != nil {
		return nil, err
	}
	// This goes only now, because Redis closes a connection that has no login and much left to read.
	undo, possible := n.undoing(&p, argsOf(command))
	c.used, c.undo = true, undo
	c.reusable.Store(possible && (undo == nil || c.Write(slices.Concat(undo...)) == nil))
	c.giveBack()
	return replies[len(replies)-1], h.verdict(n.Addr, replies)
}

// Ask runs one command with the proxy's own rights. The command may be run twice.
func (n *Node) Ask(args ...string) ([]byte, error) {
	return n.Check(Profile{Login: n.opts.Login.Current()}, resp.Command(args...))
}

// undoing returns the commands that undo a check's settings, and reports whether any can.
func (n *Node) undoing(p *Profile, args [][]byte) (commands [][]byte, possible bool) {
	if !n.noReset.Load() {
		return [][]byte{cmdReset}, true
	}
	ran := func(name string) bool {
		return resp.Is(args[0], name) || len(args) > 1 && resp.Is(args[0], "client") && resp.Is(args[1], name)
	}
	if p.RESP3 || p.Name != "" || ran("hello") || ran("setname") {
		commands = append(commands, cmdPlainHello)
	}
	if p.DB != 0 || ran("select") {
		commands = append(commands, cmdSelectZero)
	}
	return commands, len(p.Extras) == 0 && p.Modes == Modes{} && !ran("no-touch") && !ran("capa")
}

// begin runs the first commands of a borrower.
func (n *Node) begin(c *Conn, commands [][]byte) ([][]byte, error) {
	anonymous := !LogsIn(argsOf(commands[0]))
	if !c.used {
		replies, err := c.exchange(commands)
		if err == nil && anonymous {
			n.servesAnonymous.Store(!resp.IsError(replies[0]))
		}
		return replies, err
	}
	if int64(c.dialled) < n.failover.looked.Load() {
		return nil, errSpent
	}
	if err := n.awaitUndo(c); err != nil {
		return nil, err
	}
	// Whether a connection is logged in without a login is decided when it is reset, so that must be now.
	switch {
	case !anonymous:
		return c.exchangeAfterLogin(commands)
	case !n.noReset.Load():
		replies, err := c.exchange(append([][]byte{cmdReset}, commands...))
		return replies[min(1, len(replies)):], err
	case n.servesAnonymous.Load():
		replies, err := c.exchangeAfterLogin(append([][]byte{cmdAsAnonymous}, commands...))
		n.servesAnonymous.Store(err == nil)
		return replies[min(1, len(replies)):], err
	}
	return nil, errSpent
}

// awaitUndo reads the replies that the last borrower left.
func (n *Node) awaitUndo(c *Conn) error {
	for _, command := range c.undo {
		reply, err := redis.Bytes(c.loan.Receive())
		reset := bytes.Equal(command, cmdReset)
		if reset && resp.IsError(reply) && !Transient(reply) {
			n.noReset.Store(true)
		}
		// A connection that has never logged in has no settings either.
		if err != nil || resp.IsError(reply) && (reset || !resp.HasCode(reply, "NOAUTH")) {
			return cmp.Or(err, errSpent)
		}
	}
	return nil
}

// exchangeAfterLogin is exchange for commands that begin with a login. If that fails the others are
// not sent, since they would run with the last borrower's rights.
func (c *Conn) exchangeAfterLogin(commands [][]byte) ([][]byte, error) {
	first, err := c.exchange(commands[:1])
	if err != nil || len(commands) == 1 {
		return first, err
	}
	if resp.IsError(first[0]) {
		return nil, errSpent
	}
	rest, err := c.exchange(commands[1:])
	return append(first, rest...), err
}

// exchange sends commands and returns their replies. A login waits for the replies before it: from 7.2 on,
// Redis does not answer a failed login while it has other replies to send.
func (c *Conn) exchange(commands [][]byte) (replies [][]byte, err error) {
	for i, command := range commands {
		if err := c.loan.Send("", command); err != nil {
			return nil, err
		}
		if i+1 < len(commands) && !LogsIn(argsOf(commands[i+1])) {
			continue
		}
		if err := c.loan.Flush(); err != nil {
			return nil, err
		}
		for len(replies) <= i {
			reply, err := redis.Bytes(c.loan.Receive())
			if err != nil {
				return nil, err
			}
			if resp.HasCode(reply, "ERR max number of clients", "DENIED") {
				return nil, errors.New(string(resp.Text(reply)))
			}
			replies = append(replies, bytes.Clone(reply))
		}
	}
	return replies, nil
}

func argsOf(command []byte) [][]byte {
	args := resp.Elements(command)
	for i := range args {
		args[i] = resp.Text(args[i])
	}
	return args
}

// LogsIn reports whether a command is AUTH, or HELLO with that option.
func LogsIn(args [][]byte) bool {
	if len(args) < 2 || !resp.Is(args[0], "hello") {
		return len(args) > 0 && resp.Is(args[0], "auth")
	}
	i := 2
	for i < len(args) && resp.Is(args[i], "setname") {
		i += 2
	}
	return i < len(args) && resp.Is(args[i], "auth")
}
