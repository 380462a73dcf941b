package command

import (
	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Call is one command of a client.
type Call struct {
	Raw  []byte   // as it is sent to Redis
	Args [][]byte // slices of Raw; only until the next command is parsed
	Spec *Spec
	// Rewrite, if set, changes the reply.
	Rewrite func(reply []byte) []byte
}

// Replace makes c send other arguments.
func (c *Call) Replace(args ...[]byte) {
	c.Raw = resp.AppendCommand(nil, args...)
	c.Args = Parse(c.Raw, nil)
}

// Parse returns the arguments of a well-formed command, in the memory of room if they fit.
func Parse(raw []byte, room [][]byte) [][]byte {
	_, args, _, _, _ := redcon.ReadNextCommand(raw, room)
	return args
}

// Next makes c the first of a run of well-formed commands, without its Spec, and returns the rest.
func (c *Call) Next(commands []byte) (rest []byte) {
	_, c.Args, _, rest, _ = redcon.ReadNextCommand(commands, c.Args)
	c.Raw = commands[:len(commands)-len(rest)]
	return rest
}

// Tail returns the arguments after the first, as they were sent. Args must be slices of Raw.
func (c *Call) Tail() []byte {
	first := c.Args[1]
	return c.Raw[cap(c.Raw)-cap(first)+len(first)+len("\r\n"):]
}

// KeysIn returns the keys that a run of well-formed commands names.
func (t *Table) KeysIn(commands []byte) (keys [][]byte) {
	for len(commands) > 0 {
		var args [][]byte
		_, args, _, commands, _ = redcon.ReadNextCommand(commands, nil)
		keys = t.Lookup(args).Keys(keys, args)
	}
	return keys
}
