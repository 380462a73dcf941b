package backend

import (
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// The names by which an ACL rule can give or take the commands of a transaction.
var (
	rightToMulti = []string{"@all", "@fast", "@transaction", "multi"}
	rightToExec  = []string{"@all", "@slow", "@transaction", "exec"}
)

// MayTransact reports whether a reply to ACL GETUSER shows that the user may run MULTI and EXEC.
func MayTransact(user []byte) bool {
	return resp.Field(user, "commands") != nil && mayTry(user, rightToMulti) && mayTry(user, rightToExec)
}

// MayReadAll reports whether such a reply shows that the user may run a transaction of any reads of any keys.
func MayReadAll(user []byte) bool {
	all := false
	for rule := range strings.FieldsSeq(string(resp.Text(resp.Field(user, "commands")))) {
		all = rule == "+@all" || all && (rule[0] == '+' || rule == "-@admin" || rule == "-@dangerous")
	}
	return all && readsAllKeys(user)
}
