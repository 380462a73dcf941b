// Package value reads settings as people type them.
//
// An error gives the cause only. It never repeats the text, which may hold a password: the caller
// knows whether it can be shown, and adds the flag and an example.
package value

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"
	"unicode"
)

// Clean removes the spaces, carriage return and quotes that a .env file leaves around a value.
func Clean(s string) string {
	s = Trim(s)
	if n := len(s); n >= 2 && (s[0] == '"' || s[0] == '\'') && strings.IndexByte(s[1:], s[0]) == n-2 {
		return Trim(s[1 : n-1])
	}
	return s
}

// Trim removes the spaces, line ends and byte-order marks around s.
func Trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
}

// Bool reads true, yes, on or 1, and their opposites.
func Bool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("neither true nor false")
}

// SocketMode reads permissions as chmod takes them, such as 660, or 0.
func SocketMode(s string) (fs.FileMode, error) {
	mode, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(s), "0o"), 8, 9)
	if err != nil {
		return 0, errors.New("not an octal mode up to 777")
	}
	// This also catches the 432 or 511 that YAML makes of an unquoted 0660 or 0777.
	if mode != 0 && mode&0o200 == 0 {
		return 0, errors.New("read as octal, it keeps even the socket's owner out")
	}
	return fs.FileMode(mode), nil
}
