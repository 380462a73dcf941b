package password

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

const maxPasswordFile = 64 << 10

// read returns the one line of a file, without the spaces and empty lines around it.
func read(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxPasswordFile+1))
	if err != nil {
		return "", err
	}
	password := value.Trim(decode(data))
	switch {
	case len(data) > maxPasswordFile:
		return "", errors.New("the file is too large to be a password")
	case password == "":
		return "", errors.New("the file is empty")
	case !utf8.ValidString(password) || strings.ContainsRune(password, 0):
		return "", errors.New("the file is not UTF-8 text")
	case strings.ContainsAny(password, "\r\n"):
		return "", errors.New("the file has more than one line")
	}
	return password, nil
}

// decode undoes the UTF-16 in which Windows PowerShell saves text.
func decode(data []byte) string {
	var order binary.ByteOrder
	switch {
	case len(data)%2 != 0:
		return string(data)
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		order = binary.BigEndian
	default:
		return string(data)
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}
