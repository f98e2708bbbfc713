// What a careful user would write on Huawei's Go SDK. Run as: URL BUCKET WORKERS WANTED
//
// Keep-alive, the listing fetched ahead, no write without drift, every custom key sent again,
// and a second read that must show the change and nothing else.
package main

import (
	"context"
	"log"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"sync"

	"github.com/huaweicloud/huaweicloud-sdk-go-obs/obs"
)

func main() {
	server, bucket, wanted := must(url.Parse(os.Args[1])), os.Args[2], os.Args[4]
	workers := must(strconv.Atoi(os.Args[3]))
	// Given an IP address the SDK speaks S3's dialect, so it gets a name that leads to loopback.
	transport := &http.Transport{
		MaxIdleConnsPerHost: 2 * workers,
		DisableCompression:  true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server.Host)
		},
	}
	client := must(obs.New(
		os.Getenv("OBS_ACCESS_KEY_ID"),
		os.Getenv("OBS_SECRET_ACCESS_KEY"),
		server.Scheme+"://obs.test:"+server.Port(),
		obs.WithSignature(obs.SignatureObs),
		obs.WithHttpTransport(transport),
	))
	keys := make(chan string, 2000)
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for key := range keys {
				fix(client, bucket, key, wanted)
			}
		})
	}
	for listing := (&obs.ListObjectsInput{Bucket: bucket}); ; {
		page := must(client.ListObjects(listing))
		for _, entry := range page.Contents {
			keys <- entry.Key
		}
		if !page.IsTruncated {
			break
		}
		listing.Marker = page.NextMarker
	}
	close(keys)
	running.Wait()
}

func fix(client *obs.ObsClient, bucket, key, wanted string) {
	object := &obs.GetObjectMetadataInput{Bucket: bucket, Key: key}
	before := must(client.GetObjectMetadata(object))
	if before.CacheControl == wanted {
		return
	}
	change := &obs.SetObjectMetadataInput{Bucket: bucket, Key: key, Metadata: before.Metadata}
	change.MetadataDirective, change.CacheControl = obs.ReplaceNew, wanted
	must(client.SetObjectMetadata(change))
	after := must(client.GetObjectMetadata(object))
	expected := before.HttpHeader
	expected.CacheControl = wanted
	if after.HttpHeader != expected || !maps.Equal(after.Metadata, before.Metadata) ||
		after.ETag != before.ETag || after.ContentLength != before.ContentLength {
		log.Fatalf("%s is not as it should be", key)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
