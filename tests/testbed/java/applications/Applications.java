import java.io.FileReader;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.AlterConfigOp;
import org.apache.kafka.clients.admin.ConfigEntry;
import org.apache.kafka.clients.admin.NewPartitions;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.state.Stores;

/** Ordinary clients of Kafka's Java library. The arguments: which one, its settings file, and the names that it uses. */
public class Applications {
    public static void main(String[] words) throws Exception {
        var settings = new Properties();
        settings.load(new FileReader(words[1]));
        switch (words[0]) {
            case "consumer" -> consume(settings, words[2]);
            case "producer" -> produce(settings, words[2]);
            case "streams" -> countWords(settings, words[2], words[3]);
            case "viewer" -> view(settings, words[2], words[3]);
            case "topic-admin" -> administer(settings, words[2]);
            default -> throw new IllegalArgumentException(words[0]);
        }
    }

    private static void consume(Properties settings, String topic) {
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            consumer.subscribe(List.of(topic));
            while (consumer.poll(Duration.ofMillis(200)).isEmpty()) continue;
            consumer.commitSync();
        }
    }

    private static void produce(Properties settings, String topic) throws Exception {
        boolean transactional = settings.containsKey("transactional.id");
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
            if (transactional) {
                producer.initTransactions();
                producer.beginTransaction();
            }
            producer.send(new ProducerRecord<>(topic, "sent")).get();
            if (transactional) producer.commitTransaction();
        }
    }

    /** The new key makes a repartition topic, and the count a changelog. It runs until it is stopped. */
    private static void countWords(Properties settings, String input, String output) {
        var text = Serdes.String();
        var builder = new StreamsBuilder();
        builder.stream(input, Consumed.with(text, text))
            .groupBy((key, word) -> word, Grouped.with("words", text, text))
            .count(Materialized.as(Stores.inMemoryKeyValueStore("counts")))
            .toStream()
            .mapValues((word, count) -> word + "=" + count)
            .to(output, Produced.with(text, text));
        new KafkaStreams(builder.build(), settings).start();
    }

    /** What a console shows of a topic: its partitions, its settings, and a consumer group's place in it. */
    private static void view(Properties settings, String topic, String group) throws Exception {
        try (var admin = Admin.create(settings)) {
            admin.describeTopics(List.of(topic)).allTopicNames().get();
            admin.describeConfigs(List.of(new ConfigResource(ConfigResource.Type.TOPIC, topic))).all().get();
            admin.listConsumerGroupOffsets(group).all().get();
        }
    }

    private static void administer(Properties settings, String topic) throws Exception {
        var retention = new AlterConfigOp(new ConfigEntry("retention.ms", "60000"), AlterConfigOp.OpType.SET);
        var resource = new ConfigResource(ConfigResource.Type.TOPIC, topic);
        try (var admin = Admin.create(settings)) {
            admin.createTopics(List.of(new NewTopic(topic, 1, (short) 1))).all().get();
            admin.createPartitions(Map.of(topic, NewPartitions.increaseTo(2))).all().get();
            admin.incrementalAlterConfigs(Map.of(resource, List.of(retention))).all().get();
            admin.deleteTopics(List.of(topic)).all().get();
        }
    }
}
