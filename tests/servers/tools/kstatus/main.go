// Command kstatus reads one resource as JSON on standard input and prints the
// verdict of the library by which Flux judges health.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/cli-utils/pkg/kstatus/status"
)

func main() {
	var resource unstructured.Unstructured
	if err := json.NewDecoder(os.Stdin).Decode(&resource); err != nil {
		log.Fatal(err)
	}
	result, err := status.Compute(&resource)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Status)
}
