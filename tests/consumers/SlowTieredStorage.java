import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.kafka.server.log.remote.storage.*;

/** Tiered storage in memory, which takes 300 ms to open a segment, as an object store may. */
public class SlowTieredStorage implements RemoteStorageManager {
    private final Map<String, byte[]> objects = new ConcurrentHashMap<>();

    public Optional<RemoteLogSegmentMetadata.CustomMetadata> copyLogSegmentData(
            RemoteLogSegmentMetadata segment, LogSegmentData data) throws RemoteStorageException {
        upload(segment, "LOG", data.logSegment());
        upload(segment, IndexType.OFFSET, data.offsetIndex());
        upload(segment, IndexType.TIMESTAMP, data.timeIndex());
        return Optional.empty();
    }

    private void upload(RemoteLogSegmentMetadata segment, Object part, Path file)
            throws RemoteStorageException {
        try {
            objects.put(key(segment, part), Files.readAllBytes(file));
        } catch (IOException failure) {
            throw new RemoteStorageException(failure);
        }
    }

    private static String key(RemoteLogSegmentMetadata segment, Object part) {
        return segment.remoteLogSegmentId().id() + "/" + part;
    }

    public InputStream fetchLogSegment(RemoteLogSegmentMetadata segment, int start)
            throws RemoteStorageException {
        return fetchLogSegment(segment, start, segment.segmentSizeInBytes() - 1);
    }

    public InputStream fetchLogSegment(RemoteLogSegmentMetadata segment, int start, int last)
            throws RemoteStorageException {
        try {
            Thread.sleep(300);
        } catch (InterruptedException interrupted) {
            throw new RemoteStorageException(interrupted);
        }
        byte[] log = objects.get(key(segment, "LOG"));
        return new ByteArrayInputStream(Arrays.copyOfRange(log, start, last + 1));
    }

    public InputStream fetchIndex(RemoteLogSegmentMetadata segment, IndexType type) {
        return new ByteArrayInputStream(objects.getOrDefault(key(segment, type), new byte[0]));
    }

    public void deleteLogSegmentData(RemoteLogSegmentMetadata segment) {}

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
