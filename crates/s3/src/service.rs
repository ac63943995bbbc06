//! Which function serves which operation. `guard` has the list of those that get here.

use s3s::{S3, S3Request, S3Response, S3Result, dto};
use surety_client::View;

use crate::fault::{Fault, Outcome};
use crate::uploads::{self, Upload};
use crate::{Gateway, listing};

type Answer<T> = S3Result<S3Response<T>>;

fn plain<T>(outcome: Outcome<T>) -> Answer<T> {
    Ok(S3Response::new(outcome?))
}

impl Gateway {
    async fn list<I: Send + 'static, T: Send + 'static>(
        &self,
        page: fn(&View, I) -> Outcome<T>,
        request: S3Request<I>,
    ) -> Answer<T> {
        plain(self.objects.view(move |view| page(view, request.input)).await.map_err(Fault::from)?)
    }
}

#[async_trait::async_trait]
impl S3 for Gateway {
    async fn list_buckets(
        &self,
        request: S3Request<dto::ListBucketsInput>,
    ) -> Answer<dto::ListBucketsOutput> {
        plain(self.buckets(request.input).await)
    }

    async fn create_bucket(
        &self,
        request: S3Request<dto::CreateBucketInput>,
    ) -> Answer<dto::CreateBucketOutput> {
        plain(self.add_bucket(request).await)
    }

    async fn head_bucket(&self, request: S3Request<dto::HeadBucketInput>) -> Answer<dto::HeadBucketOutput> {
        let region = |found: dto::GetBucketLocationOutput| {
            found.location_constraint.map_or("us-east-1".to_owned(), |region| region.as_str().to_owned())
        };
        plain(
            self.locate_bucket(request.input.bucket).await.map(|found| dto::HeadBucketOutput {
                bucket_region: Some(region(found)),
                ..Default::default()
            }),
        )
    }

    async fn get_bucket_location(
        &self,
        request: S3Request<dto::GetBucketLocationInput>,
    ) -> Answer<dto::GetBucketLocationOutput> {
        plain(self.locate_bucket(request.input.bucket).await)
    }

    async fn delete_bucket(
        &self,
        request: S3Request<dto::DeleteBucketInput>,
    ) -> Answer<dto::DeleteBucketOutput> {
        plain(self.remove_bucket(request.input.bucket).await.map(|()| Default::default()))
    }

    async fn list_objects(
        &self,
        request: S3Request<dto::ListObjectsInput>,
    ) -> Answer<dto::ListObjectsOutput> {
        self.list(listing::objects, request).await
    }

    async fn list_objects_v2(
        &self,
        request: S3Request<dto::ListObjectsV2Input>,
    ) -> Answer<dto::ListObjectsV2Output> {
        self.list(listing::objects_v2, request).await
    }

    async fn list_object_versions(
        &self,
        request: S3Request<dto::ListObjectVersionsInput>,
    ) -> Answer<dto::ListObjectVersionsOutput> {
        self.list(listing::versions, request).await
    }

    async fn get_object(&self, request: S3Request<dto::GetObjectInput>) -> Answer<dto::GetObjectOutput> {
        Ok(self.get(request).await?)
    }

    async fn head_object(&self, request: S3Request<dto::HeadObjectInput>) -> Answer<dto::HeadObjectOutput> {
        Ok(self.head(request).await?)
    }

    async fn get_object_tagging(
        &self,
        request: S3Request<dto::GetObjectTaggingInput>,
    ) -> Answer<dto::GetObjectTaggingOutput> {
        // No object can have tags, but the AWS command line asks before it copies a large one.
        let dto::GetObjectTaggingInput { bucket, key, version_id, .. } = request.input;
        let file = self.find(&bucket, &key, version_id.as_deref()).await?;
        plain(Ok(dto::GetObjectTaggingOutput { tag_set: Vec::new(), version_id: file.version_id() }))
    }

    async fn put_object(&self, request: S3Request<dto::PutObjectInput>) -> Answer<dto::PutObjectOutput> {
        Ok(self.put(request).await?)
    }

    async fn copy_object(&self, request: S3Request<dto::CopyObjectInput>) -> Answer<dto::CopyObjectOutput> {
        plain(self.copy(request).await)
    }

    async fn delete_object(
        &self,
        request: S3Request<dto::DeleteObjectInput>,
    ) -> Answer<dto::DeleteObjectOutput> {
        plain(self.delete(request).await)
    }

    async fn delete_objects(
        &self,
        request: S3Request<dto::DeleteObjectsInput>,
    ) -> Answer<dto::DeleteObjectsOutput> {
        plain(self.delete_many(request).await)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<dto::CreateMultipartUploadInput>,
    ) -> Answer<dto::CreateMultipartUploadOutput> {
        plain(self.begin_upload(request).await)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<dto::ListMultipartUploadsInput>,
    ) -> Answer<dto::ListMultipartUploadsOutput> {
        self.list(uploads::list, request).await
    }

    async fn upload_part(&self, request: S3Request<dto::UploadPartInput>) -> Answer<dto::UploadPartOutput> {
        Ok(self.put_part(request).await?)
    }

    async fn upload_part_copy(
        &self,
        request: S3Request<dto::UploadPartCopyInput>,
    ) -> Answer<dto::UploadPartCopyOutput> {
        plain(self.copy_part(request).await)
    }

    async fn list_parts(&self, request: S3Request<dto::ListPartsInput>) -> Answer<dto::ListPartsOutput> {
        self.list(uploads::list_parts, request).await
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<dto::CompleteMultipartUploadInput>,
    ) -> Answer<dto::CompleteMultipartUploadOutput> {
        plain(self.complete_upload(request).await)
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<dto::AbortMultipartUploadInput>,
    ) -> Answer<dto::AbortMultipartUploadOutput> {
        let upload = Upload::new(&request.input.bucket, &request.input.key, &request.input.upload_id);
        plain(self.abort_upload(upload).await.map(|()| Default::default()))
    }
}
