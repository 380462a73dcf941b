package password

import (
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/nearcache/nearcache/proxy/cli/internal/textfile"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

const maxPasswordFile = 64 << 10

// read returns the one line of a file, without the spaces and empty lines around it.
func read(path string) (string, error) {
	text, err := textfile.Read(path, maxPasswordFile)
	password := value.Trim(text)
	switch {
	case err != nil:
		return "", err
	case password == "":
		return "", errors.New("the file is empty")
	case !utf8.ValidString(password) || strings.ContainsRune(password, 0):
		return "", errors.New("the file is not UTF-8 text")
	case strings.ContainsAny(password, "\r\n"):
		return "", errors.New("the file has more than one line")
	}
	return password, nil
}
