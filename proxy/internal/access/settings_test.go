package access

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var appLogin = backend.Login{User: "app", Password: "secret", Given: true}

func words(line string) [][]byte { return bytes.Fields([]byte(line)) }

func TestSettingsFollowWhatRedisHasAccepted(t *testing.T) {
	var s Settings
	s.Apply(command.Other, words("PING"))
	assert.False(t, s.Admitted)

	s.Apply(command.Hello, words("HELLO 3 SETNAME auth AUTH app secret"))
	s.Apply(command.Select, words("SELECT 2"))
	s.Apply(command.Hello, words("HELLO"))
	assert.Equal(t, Settings{Admitted: true, Profile: backend.Profile{Login: appLogin, DB: 2, RESP3: true, Name: "auth"}}, s)

	s.Apply(command.Auth, words("AUTH other"))
	assert.Equal(t, backend.Login{Password: "other", Given: true}, s.Login)

	s.Apply(command.Reset, words("RESET"))
	assert.Zero(t, s.Profile)
	assert.False(t, s.Admitted)
}

func TestBeforeRedis72AFailedHelloKeepsTheOptionsBeforeTheBadOne(t *testing.T) {
	var wrongPassword, badOption Settings
	wrongPassword.ApplyFailed(untried, command.Hello, words("HELLO 3 SETNAME n AUTH app wrong"), resp.Error("WRONGPASS"))
	assert.Equal(t, Settings{Profile: backend.Profile{Name: "n"}}, wrongPassword)
	badOption.ApplyFailed(untried, command.Hello, words("HELLO 3 AUTH app secret BAD SETNAME n"), resp.Error("ERR Syntax error"))
	assert.Equal(t, Settings{Admitted: true, Profile: backend.Profile{Login: appLogin}}, badOption)
}

func TestANewLoginIsCheckedWithoutTheOldOne(t *testing.T) {
	s := Settings{Profile: backend.Profile{Login: appLogin, DB: 2, Name: "n"}}
	assert.Zero(t, s.CheckedAs(command.Auth, words("AUTH new")))
	assert.Zero(t, s.CheckedAs(command.Hello, words("HELLO 3 SETNAME n AUTH app new")))
	assert.Equal(t, backend.Profile{Login: appLogin}, s.CheckedAs(command.Hello, words("HELLO 3 SETNAME auth")))
}
