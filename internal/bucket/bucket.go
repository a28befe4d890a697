// Package bucket reads and writes objects named as s3://bucket/key.
package bucket

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avow/avow/internal/awsenv"
	"github.com/avow/avow/internal/fetch"
)

const callTimeout = 5 * time.Second

// IsURL reports whether name is in S3, and not a path.
func IsURL(name string) bool { return strings.HasPrefix(name, "s3://") }

func call(ctx context.Context, env *awsenv.Env, url string, limit int, do func(context.Context, *s3.Client, *string, *string) error) error {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(url, "s3://"), "/")
	if bucket == "" || key == "" {
		return fmt.Errorf("%s must be s3://bucket/key", url)
	}
	c, err := env.Sized(ctx, "s3", limit)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	client := s3.NewFromConfig(c, func(o *s3.Options) {
		o.UsePathStyle = o.BaseEndpoint != nil // an emulator has no name for each bucket
	})
	if err := do(ctx, client, &bucket, &key); err != nil {
		return fmt.Errorf("%s: %w", url, err)
	}
	return nil
}

// Get reads an object of at most limit bytes.
func Get(ctx context.Context, env *awsenv.Env, url string, limit int) (data []byte, err error) {
	err = call(ctx, env, url, limit, func(ctx context.Context, client *s3.Client, bucket, key *string) error {
		object, err := client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: key})
		if err != nil {
			return err
		}
		defer object.Body.Close()
		data, err = fetch.ReadAll(object.Body, limit)
		return err
	})
	return data, err
}

// PutJSON writes a JSON document that readers may cache for a minute.
func PutJSON(ctx context.Context, env *awsenv.Env, url string, data []byte) error {
	return call(ctx, env, url, fetch.MaxReply, func(ctx context.Context, client *s3.Client, bucket, key *string) error {
		_, err := client.PutObject(ctx, &s3.PutObjectInput{
			Bucket: bucket, Key: key, Body: bytes.NewReader(data),
			ContentType: aws.String("application/json"), CacheControl: aws.String("public, max-age=60"),
		})
		return err
	})
}
