package main

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

type scratchObject struct {
	header http.Header
	body   []byte
}

// The twins of a rehearsal are the only objects that are really stored.
var scratch = map[string]scratchObject{}

func serveScratch(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	lock.Lock()
	defer lock.Unlock()
	object, exists := scratch[r.URL.Path]
	switch {
	case r.Method == "DELETE":
		delete(scratch, r.URL.Path)
		w.WriteHeader(http.StatusNoContent)
	case r.Method == "PUT":
		isCopy := r.Header.Get("X-Amz-Copy-Source") != ""
		if isCopy {
			body = object.body
		}
		etag := fmt.Sprintf(`"%x"`, md5.Sum(body))
		object = scratchObject{http.Header{"Etag": {etag}}, body}
		for name, values := range r.Header {
			if name == "Cache-Control" || name == "Content-Type" || strings.HasPrefix(name, "X-Amz-Meta-") {
				object.header[name] = values
			}
		}
		scratch[r.URL.Path] = object
		w.Header().Set("ETag", etag)
		if isCopy {
			fmt.Fprintf(w, "<CopyObjectResult><ETag>%s</ETag></CopyObjectResult>", etag)
		}
	case exists:
		for name, values := range object.header {
			w.Header()[name] = values
		}
		http.ServeContent(w, r, "", time.Now(), bytes.NewReader(object.body))
	default:
		w.WriteHeader(http.StatusNotFound)
	}
}
