// Just enough of OBS and S3 to be far quicker than their clients. It checks no signatures.
//
// A bucket is made up from its name, NAME-OBJECTS-N: every Nth object has the wrong
// Cache-Control until it is written, and none does if N is 0.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"sort"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	wanted    = "public, max-age=300"
	keyFormat = "site/assets/%09d.css"
	size      = 4572
	owner     = "<ID>b4bf1b36d9ca43d984fbcb9491b6</ID>"
)

var (
	address = flag.String("listen", "", "a loopback address and port")
	latency = flag.Duration("latency", 0, "of each request")
	perPage = flag.Duration("page", 0, "what a listing takes beyond that")
	pem     = flag.String("tls", "", "a file with the key and the certificate")

	lock     sync.Mutex
	requests = map[string]int{}
	written  = map[string]map[int]bool{}
	// When an object past the end of its listing was first read after its write.
	verified = map[int]float64{}
)

type bucket struct {
	name           string
	objects, every int
	vendor         string // the prefix of its own headers
}

func main() {
	flag.Parse()
	server := &http.Server{Addr: *address, Handler: http.HandlerFunc(serve)}
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true) // as OBS and S3 do
	if *pem != "" {
		log.Fatal(server.ListenAndServeTLS(*pem, *pem))
	}
	log.Fatal(server.ListenAndServe())
}

func serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/_stats" {
		stats(w)
		return
	}
	b, key := locate(r)
	query, kind := r.URL.Query(), r.Method
	isListing := kind == "GET" && key == "" && !query.Has("versioning") &&
		!query.Has("object-lock") && !query.Has("encryption")
	if isListing {
		kind = "LIST"
		time.Sleep(*perPage)
	}
	time.Sleep(*latency)
	lock.Lock()
	requests[kind]++
	lock.Unlock()
	w.Header().Set(b.vendor+"request-id", "8DF400000163D3E4BB5905C41B6E65B6")
	w.Header().Set(b.vendor+"id-2", "32AAAQAAEAABAAAQAAEAABAAAQAAEAABCSD3nAiTaBoeyt9oHp9vTYtXnLDmwV6D")
	w.Header().Set("Server", "Bench")
	switch {
	case isListing:
		list(w, r, b)
	case query.Has("versioning"):
		fmt.Fprint(w, "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")
	case key == "" && kind == "GET":
		w.WriteHeader(http.StatusNotFound)
	case query.Has("tagging"):
		fmt.Fprint(w, "<Tagging><TagSet></TagSet></Tagging>")
	case query.Has("acl"):
		fmt.Fprintf(w, "<AccessControlPolicy><Owner>%s</Owner><AccessControlList><Grant><Grantee>%s"+
			"</Grantee><Permission>FULL_CONTROL</Permission></Grant></AccessControlList>"+
			"</AccessControlPolicy>", owner, owner)
	case strings.Contains(key, ".objmeta-rehearsal-"):
		serveScratch(w, r)
	case key != "":
		number, _ := strconv.Atoi(key[len(key)-13 : len(key)-4])
		if kind == "PUT" {
			write(w, r, b, number)
		} else {
			read(w, r, b, number)
		}
	}
}

func locate(r *http.Request) (b bucket, key string) {
	host, _, _ := net.SplitHostPort(r.Host)
	if net.ParseIP(host) != nil {
		b.name, key, _ = strings.Cut(r.URL.Path[1:], "/")
	} else {
		b.name, _, _ = strings.Cut(host, ".")
		key = r.URL.Path[1:]
	}
	parts := strings.Split(b.name, "-")
	b.objects, _ = strconv.Atoi(parts[1])
	b.every, _ = strconv.Atoi(parts[2])
	b.vendor = "x-amz-"
	if strings.HasPrefix(r.Header.Get("Authorization"), "OBS ") {
		b.vendor = "x-obs-"
	}
	return
}

func list(w http.ResponseWriter, r *http.Request, b bucket) {
	query := r.URL.Query()
	after := max(query.Get("marker"), query.Get("start-after"), query.Get("continuation-token"))
	start := sort.Search(b.objects, func(n int) bool { return fmt.Sprintf(keyFormat, n) > after })
	count, err := strconv.Atoi(query.Get("max-keys"))
	if err != nil {
		count = 1000
	}
	end, next := min(start+count, b.objects), "NextMarker"
	if query.Has("list-type") {
		next = "NextContinuationToken"
	}
	page := fmt.Appendf(nil, `<?xml version="1.0" encoding="UTF-8"?><ListBucketResult xmlns=`+
		`"http://obs.example.com/doc/2015-06-30/"><Name>b</Name><IsTruncated>%t</IsTruncated>`,
		end < b.objects)
	if end < b.objects {
		page = fmt.Appendf(page, "<%s>"+keyFormat+"</%s>", next, end-1, next)
	}
	if query.Has("encoding-type") {
		page = append(page, "<EncodingType>url</EncodingType>"...)
	}
	for number := start; number < end; number++ {
		page = fmt.Appendf(page, "<Contents><Key>"+keyFormat+"</Key><LastModified>"+
			`2026-07-01T01:19:21.000Z</LastModified><ETag>"%032x"</ETag><Size>%d</Size><Owner>%s`+
			"</Owner><StorageClass>STANDARD</StorageClass></Contents>", number, number, size, owner)
	}
	page = append(page, "</ListBucketResult>"...)
	w.Header().Set("Content-Length", strconv.Itoa(len(page)))
	w.Write(page)
}

func write(w http.ResponseWriter, r *http.Request, b bucket, number int) {
	if r.Header.Get("Cache-Control") == wanted {
		lock.Lock()
		if written[b.name] == nil {
			written[b.name] = map[int]bool{}
		}
		written[b.name][number] = r.Header.Get(b.vendor+"meta-build") == "1234"
		lock.Unlock()
	}
	if b.vendor == "x-amz-" {
		fmt.Fprintf(w, `<CopyObjectResult><ETag>"%032x"</ETag></CopyObjectResult>`, number)
	}
}

func read(w http.ResponseWriter, r *http.Request, b bucket, number int) {
	lock.Lock()
	_, wasWritten := written[b.name][number]
	if wasWritten && number >= b.objects && verified[number] == 0 {
		verified[number] = float64(time.Now().UnixMicro()) / 1e6
	}
	lock.Unlock()
	header := w.Header()
	header.Set("Cache-Control", wanted)
	if b.every != 0 && number%b.every == 0 && !wasWritten {
		header.Set("Cache-Control", "no-cache")
	}
	header.Set("Accept-Ranges", "bytes")
	header.Set("Content-Length", strconv.Itoa(size))
	header.Set("Content-Type", "text/css")
	header.Set("ETag", fmt.Sprintf(`"%032x"`, number))
	header.Set("Last-Modified", "Wed, 01 Jul 2026 01:19:21 GMT")
	header.Set(b.vendor+"meta-build", "1234")
	if r.Method == "GET" {
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(strings.Repeat("x", size)))
	}
}

func stats(w http.ResponseWriter) {
	lock.Lock()
	defer lock.Unlock()
	fixed, lost := map[string]int{}, map[string]int{}
	for name, numbers := range written {
		fixed[name], lost[name] = len(numbers), 0
		for _, keptItsField := range numbers {
			if !keptItsField {
				lost[name]++
			}
		}
	}
	var usage syscall.Rusage
	syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	cpu := time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds()
	json.NewEncoder(w).Encode(map[string]any{
		"requests": requests, "fixed": fixed, "lost": lost, "verified": verified, "cpu": cpu,
	})
}
