package backend

import (
	"cmp"
	"errors"
	"strconv"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Login is the arguments of an AUTH that Redis accepted. The zero value is no login.
type Login struct {
	User, Password string
	Given          bool
}

// UserName returns the name by which Redis knows the login's user.
func (l Login) UserName() string { return cmp.Or(l.User, "default") }

func (l Login) command() []byte {
	if l.User == "" {
		return resp.Command("AUTH", l.Password)
	}
	return resp.Command("AUTH", l.User, l.Password)
}

// Identity is what must be the same for two clients to share lanes and entries. The password is
// part of it, so that a client of a deleted user gains nothing when the name is given out again.
type Identity struct {
	Login Login
	DB    int
	RESP3 bool
	Modes
}

// Modes are the switches of a connection that change what its commands do.
type Modes struct {
	NoTouch   bool   // CLIENT NO-TOUCH ON
	Redirects bool   // CLIENT CAPA redirect
	SelectAs  string // the name of SELECT, if rename-command has changed it
}

// Select returns the command that chooses p's database.
func (p *Profile) Select() []byte {
	return resp.Command(cmp.Or(p.SelectAs, "SELECT"), strconv.Itoa(p.DB))
}

// Profile is all that a connection must be given to stand in for a client.
type Profile struct {
	Login Login
	DB    int
	RESP3 bool
	Modes
	Name string
	// What CLIENT SETINFO has said. Only the proxy's own CLIENT LIST shows it, so it goes to no connection.
	LibName, LibVersion string
	// Extras are further commands that Redis accepted from the client, to be repeated.
	Extras [][]byte
}

// Identity returns the part of p that decides what replies it gets.
func (p *Profile) Identity() Identity {
	return Identity{Login: p.Login, DB: p.DB, RESP3: p.RESP3, Modes: p.Modes}
}

// need is how much a handshake depends on one of its commands.
type need int

const (
	optional need = iota
	required
	loggedIn // any reply will do but NOAUTH
	either   // it or another of this need must succeed
)

// handshake is the commands that set a connection up. They are sent at once, so a connection whose
// verdict is bad may have any rights, and must not be used.
type handshake struct {
	commands, replies [][]byte
	needs             []need
}

// add returns the index of the command's reply.
func (h *handshake) add(command []byte, n need) int {
	h.commands, h.needs = append(h.commands, command), append(h.needs, n)
	return len(h.commands) - 1
}

func (h *handshake) adopt(p Profile) {
	selectDB := p.Select()
	if p.Login.Given {
		if p.DB != 0 {
			h.add(selectDB, either) // the client may have chosen it before it became a user who may not
		}
		h.add(p.Login.command(), required)
	}
	if p.DB != 0 {
		h.add(selectDB, either)
	}
	switch {
	case p.RESP3 && p.Name != "":
		h.add(resp.Command("HELLO", "3", "SETNAME", p.Name), required)
	case p.RESP3:
		h.add(cmdRESP3, required)
	case p.Name != "":
		h.add(resp.Command("CLIENT", "SETNAME", p.Name), optional)
	}
	if p.NoTouch {
		h.add(resp.Command("CLIENT", "NO-TOUCH", "ON"), optional)
	}
	if p.Redirects {
		h.add(resp.Command("CLIENT", "CAPA", "redirect"), optional)
	}
	for _, extra := range p.Extras {
		h.add(extra, required)
	}
}

func (h *handshake) verdict(addr string, replies [][]byte) error {
	var refusal, eitherRefusal []byte
	eitherOK := false
	for i, n := range h.needs {
		switch reply := replies[i]; {
		case n == either && !resp.IsError(reply):
			eitherOK = true
		case n == either:
			eitherRefusal = reply
		case refusal == nil && (n == required && resp.IsError(reply) || n == loggedIn && resp.HasCode(reply, "NOAUTH")):
			refusal = reply
		}
	}
	if refusal == nil && !eitherOK {
		refusal = eitherRefusal
	}
	return RefusalError(addr, refusal)
}

// RefusalError turns an error reply to a handshake into an Error: NotReady if it is Transient, else Refused.
func RefusalError(addr string, reply []byte) error {
	if !resp.IsError(reply) {
		return nil
	}
	err := &Error{Addr: addr, Failure: Refused, Cause: errors.New(resp.WithoutEcho(string(resp.Text(reply)))), reply: reply}
	if Transient(reply) {
		err.Failure = NotReady
	}
	return err
}

// Transient reports whether reply says that Redis cannot serve now, but will. The last of these
// comes from a node that is itself a nearcache.
func Transient(reply []byte) bool {
	return resp.HasCode(reply, "LOADING", "BUSY ", "MASTERDOWN", ownPrefix)
}
