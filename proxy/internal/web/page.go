package web

import (
	"embed"
	"net/http"
)

//go:embed page
var page embed.FS

// pagePolicy lets the page load nothing from outside and run no script but its own files.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

var (
	pageIndex  = pageFile("index.html", "text/html")
	pageAssets = map[string]http.HandlerFunc{
		"/status/style.css":  pageFile("style.css", "text/css"),
		"/status/page.js":    pageFile("page.js", "text/javascript"),
		"/status/format.js":  pageFile("format.js", "text/javascript"),
		"/status/plot.js":    pageFile("plot.js", "text/javascript"),
		"/status/verdict.js": pageFile("verdict.js", "text/javascript"),
	}
)

func pageFile(name, mediaType string) http.HandlerFunc {
	body, err := page.ReadFile("page/" + name)
	if err != nil {
		panic(err) // the files are compiled in
	}
	contentType := []string{mediaType + "; charset=utf-8"}
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Security-Policy", pagePolicy)
		send(w, http.StatusOK, contentType, body)
	}
}
