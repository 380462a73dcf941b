package web

import (
	"embed"
	"net/http"
	"path"
)

//go:embed page
var page embed.FS

// pagePolicy lets the page load nothing from outside and run no script but its own files.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// pageTypes are not left to package mime, whose answers depend on the machine.
var pageTypes = map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript"}

func pageFile(name string) response {
	body, err := page.ReadFile("page/" + name)
	if err != nil {
		return *errNoSuchRoute
	}
	header := "Content-Type: " + pageTypes[path.Ext(name)] + "; charset=utf-8\r\nContent-Security-Policy: " + pagePolicy + "\r\n"
	return response{status: http.StatusOK, header: header, body: body}
}
